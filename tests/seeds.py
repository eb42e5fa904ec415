"""Long runs of seeded property tests, from the command line."""

import traceback
import warnings


def run_seeds(case, first, last):
    """Run `case(seed)` for each seed, print where each failure arose, and count them."""
    warnings.simplefilter("error", RuntimeWarning)
    failures = 0
    for seed in range(first, last):
        try:
            case(seed)
        except Exception as error:
            failures += 1
            where = [frame.name for frame in traceback.extract_tb(error.__traceback__)][2:]
            print(seed, type(error).__name__, *where[:3], where[-1:], flush=True)
    print(f"{last - first} seeds, {failures} failures")
    return failures
