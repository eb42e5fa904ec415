"""The limit on time and the progress bars, on a clock that the test moves."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

from setreach import DataError, InfeasibleError, LimitError, limits
from setreach.numerics.hull import convex_hull
from setreach.numerics.lp import Program
from setreach.numerics.nnls import nonnegative_fit
from setreach.runtime import budget as module
from setreach.runtime.budget import Progress, budget, charge, check_budget, seconds_left, timed


@pytest.fixture
def spend(monkeypatch):
    """spend(s) works for s seconds and checks the budget; with cpu=False it waits instead."""
    clocks = {"wall": 1.0, "cpu": 1.0}
    monkeypatch.setattr(module, "monotonic", lambda: clocks["wall"])
    monkeypatch.setattr(module, "thread_time", lambda: clocks["cpu"])

    def spend(seconds, cpu=True, check=check_budget):
        clocks["wall"] += seconds
        clocks["cpu"] += seconds * cpu
        check()

    return spend


def last_line(text):
    """What a terminal would still show."""
    return text.rstrip("\r\n").split("\r")[-1].strip()


def test_the_outermost_scope_owns_the_clock_and_the_wording(spend):
    spend(100)
    with pytest.raises(LimitError), budget("Outer work", "do less"):
        spend(6)
        with Progress("Inner", 5) as bar, budget("Inner work", "do other things"):
            bar.advance()
            assert seconds_left() == 4
            with pytest.raises(LimitError, match=r"Outer work.*10 s.*\(seconds=...\), or do less"):
                spend(6)
        check_budget()
        pytest.fail("The time has run out.")
    assert seconds_left() == math.inf


def test_only_cpu_time_counts_and_that_of_a_child_does(spend):
    with pytest.raises(LimitError), budget("Work", "rest"):
        spend(100, cpu=False)
        charge(7)
        left = seconds_left()
        charge(4)
    assert left == 3


def test_a_scope_does_not_reach_into_other_threads():
    with budget("Work", "rest"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(seconds_left).result() == math.inf


def test_each_step_gets_the_full_time(spend):
    with pytest.raises(LimitError, match="Designing"), Progress("Designing", 5, False) as bar:
        for _ in range(3):
            spend(9)
            bar.advance()
        spend(9)
        bar.advance(0)
        left = seconds_left()
        spend(2)
    assert left == 1


@pytest.mark.parametrize("scope", ["budget", "Progress", "timed"])
@pytest.mark.parametrize("ending", [None, InfeasibleError, KeyboardInterrupt])
def test_a_time_out_cannot_be_swallowed(spend, scope, ending):
    def search():
        check_budget()
        with suppress(LimitError):
            spend(11)
        if ending is not None:
            raise ending

    expected = KeyboardInterrupt if ending is KeyboardInterrupt else LimitError
    with pytest.raises(expected):
        if scope == "timed":
            timed("Work", "rest")(search)()
        else:
            with budget("Work", "rest") if scope == "budget" else Progress("Work", 2, False):
                search()
    assert seconds_left() == math.inf


def test_neither_the_next_step_nor_a_higher_limit_forgives_a_time_out(spend):
    with pytest.raises(LimitError), Progress("Designing", 5, False) as bar:
        with suppress(LimitError):
            spend(11)
        with limits(seconds=100):
            bar.advance()
        pytest.fail("The search went on without a candidate.")


def test_overlapping_blocks_of_two_threads_each_undo_their_own():
    before = limits.current()
    with ThreadPoolExecutor(1) as other:
        with limits(seconds=1, vertices=7):
            theirs = other.submit(lambda: limits(seconds=2, facets=9).__enter__()).result()
            assert limits.current() == before | {"seconds": 2, "vertices": 7, "facets": 9}
        assert limits.current() == before | {"seconds": 2, "facets": 9}
        other.submit(theirs.__exit__, None, None, None).result()
    assert limits.current() == before


@pytest.mark.parametrize(
    "solve",
    [
        lambda: Program(np.eye(2), np.ones(2)).maximize(np.ones(2)),
        lambda: Program(np.eye(2), np.ones(2)).maximize_each(np.eye(2)),
        lambda: Program(np.eye(2), np.ones(2)).minimize(),
        lambda: convex_hull(np.vstack([np.eye(3), -np.eye(3)])),
        lambda: nonnegative_fit(np.eye(2), np.ones(2)),
    ],
)
def test_solvers_check_the_budget(spend, solve):
    with pytest.raises(LimitError), budget("Work", "rest"):
        spend(11, check=solve)


@pytest.mark.parametrize(
    ("show", "seconds", "shown"),
    [(None, 1, False), (None, 3, True), (True, 0, True), (False, 3, False)],
)
def test_when_a_bar_appears(spend, capsys, show, seconds, shown):
    with Progress("Designing", 2, show) as bar:
        spend(seconds)
        bar.advance(2)
    assert ("2/2" in last_line(capsys.readouterr().err)) == shown


def test_nested_bars_do_not_pile_up_and_an_error_clears_the_screen(spend, capsys):
    with pytest.raises(LimitError), Progress("Outer", 2, True), Progress("Inner", 2, True) as inner:
        spend(3)
        inner.advance()
        spend(30)
    text = capsys.readouterr().err
    assert "Outer" in text and "Inner" not in text and "\n" not in text and not last_line(text)


@pytest.mark.parametrize("allowed", [60, math.inf])
def test_work_past_the_default_shows_its_time(spend, capsys, allowed):
    with limits(seconds=allowed), budget("Listing", "rest"):
        spend(9)
        assert not capsys.readouterr().err
        spend(3)
        assert "Listing: 12 s" in capsys.readouterr().err


def test_no_screen(spend, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with Progress("Designing", 2, True) as bar:
        spend(3)
        bar.advance()
        assert seconds_left() == 10


@pytest.mark.parametrize("seconds", [0, -1, math.nan, "long", None])
def test_bad_limits_are_refused(seconds):
    with pytest.raises(DataError, match="seconds"):
        limits(seconds=seconds)
    assert limits.current()["seconds"] == 10
