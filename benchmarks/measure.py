"""Timing, memory, and the table that reports them."""

import resource
import sys
import tracemalloc
from statistics import median
from time import perf_counter

_SECONDS_PER_CONTESTANT = 1.5


def timed(work):
    """The result of one call, and its seconds."""
    start = perf_counter()
    result = work()
    return result, perf_counter() - start


def race(*contestants):
    """The first result and the median seconds of each call, taken in turns so drift hits all."""
    results = [work() for work in contestants]  # also warms up imports
    once = [timed(work)[1] for work in contestants]
    # Calls of microseconds are timed in batches, which keeps the clock out of the figure.
    batches = [max(1, int(0.005 / seconds)) for seconds in once]
    rounds = min(25, max(3, int(_SECONDS_PER_CONTESTANT / max(once))))
    times = [[] for _ in contestants]
    for _ in range(rounds):
        for work, batch, record in zip(contestants, batches, times, strict=True):
            start = perf_counter()
            for _ in range(batch):
                work()
            record.append((perf_counter() - start) / batch)
    return results, [median(record) for record in times]


def allocated(work):
    """The peak bytes that Python and NumPy allocate during one call."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident():
    """The peak bytes of this whole process so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def megabytes(count):
    return f"{count / 1e6:.0f} MB" if count >= 1e7 else f"{count / 1e6:.2g} MB"


def times(ratio):
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.2f}x"


def goal(text, met):
    return text if met else f"{text} **missed**"


def table(title, *headings):
    print(f"\n### {title}\n")
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
