"""Print the table. An argument keeps the rows whose work or group holds that text."""

import sys
from importlib import import_module
from importlib.util import find_spec

from ..measure import allocated, duration, goal, megabytes, race, row, table

GROUPS = ("paper", "loops", "invariants", "polytopes", "zonotopes")


def share(ratio):
    """A small ratio reads better as a fraction: 1/150."""
    return f"1/{1 / ratio:.3g}" if ratio < 0.1 else f"{ratio:.3g}"


def report(contest):
    if contest.needs and find_spec(contest.needs) is None:
        row(contest.work, contest.peer, f"not run: `{contest.needs}` is absent", *[""] * 4)
        return
    ours, theirs, agree = contest.prepare()
    results, (our_time, their_time) = race(ours, theirs)
    assert agree(*results), f"The answers differ: {contest.work}"
    ratio, most = our_time / their_time, contest.at_most
    row(
        contest.work,
        contest.peer,
        duration(our_time),
        duration(their_time),
        share(ratio),
        goal(share(most), ratio <= most) if most else "",
        f"{megabytes(allocated(ours))} / {megabytes(allocated(theirs))}",
    )


if __name__ == "__main__":
    wanted = " ".join(sys.argv[1:])
    headings = "setreach", "Peer's time", "Our time over theirs", "At most", "Memory: ours / theirs"
    table("Beside peers", "Work", "Peer", *headings)
    for group in GROUPS:
        for contest in import_module(f"{__package__}.{group}").CONTESTS:
            if wanted == group or wanted in contest.work:
                report(contest)
