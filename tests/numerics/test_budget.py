"""The limit on time and the progress bars, on a clock that the test moves."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from setreach import DataError, LimitError, limits
from setreach.numerics import budget as module
from setreach.numerics.budget import Progress, budget, charge, check_budget, seconds_left
from setreach.numerics.hull import convex_hull
from setreach.numerics.nonnegative import nonnegative_fit
from setreach.numerics.program import Program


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
    with budget("Outer work", "do less"):
        spend(6)
        with Progress("Inner", 5) as bar, budget("Inner work", "do other things"):
            bar.advance()
            assert seconds_left() == 4
            with pytest.raises(LimitError, match=r"Outer work.*10 s.*\(seconds=...\), or do less"):
                spend(6)
        with pytest.raises(LimitError):
            check_budget()
    assert seconds_left() == math.inf


def test_only_cpu_time_counts_and_that_of_a_child_does(spend):
    with budget("Work", "rest"):
        spend(100, cpu=False)
        charge(7)
        assert seconds_left() == 3
        with pytest.raises(LimitError):
            charge(4)


def test_a_scope_does_not_reach_into_other_threads():
    with budget("Work", "rest"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(seconds_left).result() == math.inf


def test_each_step_gets_the_full_time(spend):
    with Progress("Designing", 5, False) as bar:
        for _ in range(3):
            spend(9)
            bar.advance()
        spend(9)
        bar.advance(0)
        with pytest.raises(LimitError, match="Designing"):
            spend(2)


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
    with budget("Work", "rest"), pytest.raises(LimitError):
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
