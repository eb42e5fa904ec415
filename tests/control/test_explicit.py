"""The explicit law against the online one, hand calculation and volumes."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import lsq_linear

from setreach import (
    DataError,
    DimensionError,
    ExplicitLaw,
    InfeasibleError,
    LimitError,
    LinearSystem,
    OutsideDomainError,
    SolverError,
    TubeMPC,
    limits,
    load,
    save,
)
from setreach.control.explicit.regions import LeastDistance
from tests.control.explicit_cases import (
    BOUNDED,
    DESIGNS,
    DIAMOND,
    EVERYTHING,
    FIVE,
    NOISY,
    ONE,
    ORIGIN,
    QUIET,
    STABLE,
    law_of,
    named,
    states_of,
)
from tests.plants import box

SAVED = Path(__file__).parents[1] / "io" / "saved_v2" / "explicit.npz"


@pytest.mark.parametrize("name", BOUNDED)
def test_the_regions_tile_the_domain(name):
    law = law_of(name)
    whole = law.online.domain.volume()
    assert sum(region.volume() for region in law.regions) == pytest.approx(whole, rel=1e-7)
    assert law.domain.volume() == pytest.approx(whole, rel=1e-7)
    points = law.online.domain.sample(300, rng=1)
    assert (sum(region.contains(points).astype(int) for region in law.regions) == 1).all()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_law_is_the_online_one(name):
    law = law_of(name)
    size = np.ptp(law.U.bounds(), axis=0) / 2
    for x in states_of(name):
        u, i = law(x), law.locate(x)
        assert np.abs((u - law.online(x)) / size).max() <= 1e-6
        assert np.abs((u - law.F[i] @ x - law.g[i]) / size).max() <= 1e-6


@pytest.mark.parametrize(
    "A, B, X, options",
    [
        # Nearly dependent active rows blur the ties at the corners of U.
        (
            [[0.5455, 0.7418], [-0.5007, 1.0295]],
            [[-0.0695, -0.0422], [-0.1393, 0.0597]],
            box(3, 4),
            {"Q": 1},
        ),
        # The plan's margins keep redundant rows a mere 1e-11 from those corners, which is no tie.
        (
            [[0.9899, 0.0057], [0.0256, 0.9875]],
            [[0.0258, 0.0004], [0.0091, -0.0437]],
            box(4, 5),
            {"Q": [1, 0], "terminal": box(4, 5)},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The terminal set is not invariant")
def test_near_ties_leave_no_hole(A, B, X, options):
    mpc = TubeMPC(LinearSystem(A, B), X, DIAMOND, 5, R=1, **options)
    law = mpc.to_explicit()
    parts = sum(region.volume() for region in law.regions)
    assert parts == pytest.approx(mpc.domain.volume(), rel=1e-8)
    for x in law.domain.vertices():
        assert law(x) == pytest.approx(mpc(x), abs=1e-6)


def test_a_law_worked_out_by_hand():
    # For x+ = x + u and Q = R = 1, the gain is the golden ratio less one. LQR keeps |u| <= 1 up to
    # its inverse, and each further step of the horizon adds 1 to that.
    gain = (5**0.5 - 1) / 2
    law = TubeMPC(LinearSystem([[1]], [[1]]), box(10), ONE, 3, Q=1, R=1).to_explicit()
    ends = np.sort([region.bounds()[1][0] for region in law.regions])
    steps = 1 / gain + np.arange(4)
    assert ends == pytest.approx([*-steps[2::-1], *steps], abs=1e-8)
    assert (law.F[0].item(), law.g[0].item()) == pytest.approx((-gain, 0))
    assert not law.F[1:].any() and np.abs(law.g[1:]) == pytest.approx(1)


def test_an_unbounded_domain_against_bounded_least_squares():
    A, B = STABLE.A, STABLE.B
    P = solve_discrete_lyapunov(A.T, np.eye(2))
    mpc = TubeMPC(STABLE, EVERYTHING, box(2), 2, Q=1, R=0.01, P=P, terminal=EVERYTHING)
    law, root = mpc.to_explicit(), np.linalg.cholesky(P).T
    # Each of the two inputs is at one of its limits or between them.
    assert len(law.regions) == 9 and law.domain == EVERYTHING
    assert [region.is_bounded() for region in law.regions] == [True] + [False] * 8
    by_inputs = np.vstack([np.hstack([B, 0 * B]), root @ np.hstack([A @ B, B]), 0.1 * np.eye(2)])
    by_state = np.vstack([A, root @ A @ A, np.zeros((2, 2))])
    rng = np.random.default_rng(0)
    for x in rng.normal(size=(100, 2)) * 10 ** rng.uniform(-1, 3, (100, 1)):
        best = lsq_linear(by_inputs, -by_state @ x, (-2, 2), method="bvls", tol=1e-14).x
        assert law(x) == pytest.approx(best[:1], abs=1e-9)
    assert law([1e15, 1e15]) == pytest.approx([-2]) and law.locate([1e300, 0]) == -1


@pytest.mark.parametrize("name", ["unbounded", "strip"])
def test_unbounded_regions_tile_any_window(name):
    law = law_of(name)
    for window in (box(3, 3), box(1e4, 1e4)):
        parts = sum((region & window).volume() for region in law.regions)
        assert parts == pytest.approx((law.X & window).volume(), rel=1e-7)


@pytest.mark.parametrize("states, inputs", [([1e-6, 1e6, 1], 1e6), ([1e6, 1e-6, 1e-6], 1e-6)])
def test_units_change_nothing(states, inputs):
    law = law_of("three states")
    scaled = named("hydraulic cylinder", 2, np.array(states), inputs).to_explicit()
    assert len(scaled.regions) == len(law.regions)
    for x in states_of("three states")[:100]:
        assert scaled(x * states) / inputs == pytest.approx(law(x), abs=1e-6)
        assert x * states in scaled.regions[scaled.locate(x * states)]


def test_a_missing_region_is_noticed(monkeypatch):
    region = LeastDistance.region
    lost = []

    def forgetful(self, active):
        found = region(self, active)
        if found is not None and len(active) == 1 and not lost:
            lost.append(active)
        return None if active in lost else found

    monkeypatch.setattr(LeastDistance, "region", forgetful)
    with pytest.raises(SolverError, match="has no neighbour"):
        law_of("noisy").online.to_explicit()


def test_a_wrong_law_is_noticed(monkeypatch):
    region = LeastDistance.region

    def biased(self, active):
        found = region(self, active)
        return found and found._replace(step=1.001 * found.step)

    mpc = law_of("noisy").online
    monkeypatch.setattr(LeastDistance, "region", biased)
    with pytest.raises(SolverError, match="differs from the online"):
        mpc.to_explicit()


def test_it_is_a_controller():
    law = law_of("noisy")
    mpc, x0 = law.online, [4, -1]
    runs = [each.simulate(NOISY, x0, 30, disturbance="vertex", rng=0) for each in (law, mpc)]
    assert runs[0].x == pytest.approx(runs[1].x, abs=1e-8)
    assert np.array_equal(law.band.bounds(), mpc.band.bounds())
    assert law.filter([4, 0.5], [1]) == pytest.approx(mpc.filter([4, 0.5], [1]))
    loop = law.start()
    assert loop(x0) == law(x0) and loop.guaranteed
    assert loop([50, 0]) in ONE and "outside" in loop.reason
    with pytest.raises(OutsideDomainError, match="no plan of 5 steps"):
        law([5, 5])
    with pytest.raises(DimensionError):
        law.locate([1, 2, 3])
    assert law.locate([np.nan, 0]) == law.locate([0, -np.inf]) == -1
    with pytest.raises(AttributeError, match="immutable"):
        law.regions = ()


@pytest.mark.parametrize("name", ["noisy", "dependent rows", "uncertain", "outputs", "unbounded"])
def test_it_is_verified(name):
    assert law_of(name).verify(8, rng=0).ok


def test_it_inherits_a_lack_of_guarantee():
    loop = law_of("no guarantee").start()
    assert loop([4, 0]) == pytest.approx([-1]) and "not invariant" in loop.reason


def test_the_loop_of_a_rig_keeps_its_past():
    law = law_of("outputs")
    ours, theirs = law.start(), law.online.start()
    for y in 0.3 * np.cos(np.arange(8) / 5):
        assert ours([y]) == pytest.approx(theirs([y]), abs=1e-8)
        assert ours.reason == theirs.reason


def test_what_has_no_table_is_refused():
    with pytest.raises(DataError, match="in place of tracking=True"):
        TubeMPC(NOISY, FIVE, ONE, 3, tracking=True).to_explicit()
    with pytest.raises(InfeasibleError, match="no interior"):
        TubeMPC(QUIET, FIVE, ONE, 1, terminal=ORIGIN).to_explicit()
    with pytest.raises(TypeError, match="Only a TubeMPC"):
        ExplicitLaw(NOISY)


def test_too_many_regions_are_refused():
    mpc = named("quadruple tank", 10)
    with limits(seconds=0.3), pytest.raises(LimitError, match=r"seconds.*shorter horizon"):
        mpc.to_explicit()
    with limits(entries=2000), pytest.raises(LimitError, match=r"regions or more.*entries"):
        mpc.to_explicit()
    assert len(named("quadruple tank", 1).to_explicit().regions) > 1


@pytest.mark.parametrize("name", ["offset", "outputs", "unbounded", "no guarantee"])
def test_a_copy_gives_the_same_bits(name, tmp_path):
    law = law_of(name)
    save(tmp_path / "law.npz", law)
    for copy in (load(tmp_path / "law.npz"), pickle.loads(pickle.dumps(law))):
        assert repr(copy) == repr(law) and copy._caveat == law._caveat
        assert all(np.array_equal(copy(x), law(x)) for x in states_of(name)[::5])
        assert not copy.F.flags.writeable


def test_the_stored_file_loads():
    stored, law = load(SAVED), law_of("noisy")
    assert len(stored.regions) == len(law.regions)
    for x in states_of("noisy")[:100]:
        assert stored(x) == pytest.approx(law.online(x), abs=1e-6)


def test_a_damaged_table_does_not_load(tmp_path, monkeypatch):
    law = law_of("noisy")
    table = law.to_saved()["table"]
    damages = [{name: array[..., :-1]} for name, array in table.items()]
    damages += [{"starts": table["starts"][::-1]}, {"rows": table["rows"][1:]}]
    damages += [{"laws": np.nan * table["laws"]}, {"starts": table["starts"] + 0.5}]
    for damage in damages:
        values = {"online": law.online, "table": table | damage}
        monkeypatch.setattr(ExplicitLaw, "to_saved", lambda _, values=values: values)
        save(tmp_path / "law.npz", law)
        with pytest.raises(DataError, match=r"table.*should be"):
            load(tmp_path / "law.npz")
