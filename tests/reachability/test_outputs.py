"""`reach(..., C=C)`, against simulation, quadrature, exact arithmetic and the states' sets."""

import warnings
from fractions import Fraction

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag, expm

from setreach import (
    ContinuousSystem,
    DataError,
    DimensionError,
    LimitError,
    LinearSystem,
    MatPolytope,
    Polytope,
    UnboundedError,
    UncertainSystem,
    Zonotope,
    limits,
    load,
    save,
)
from tests.plants import box
from tests.reachability import arch
from tests.reachability.cases import supports
from tests.reachability.test_continuous import CASES, SPIRAL, exact_supports

KINDS = ("stiff", "oscillating", "singular")


def random_problem(kind, seed):
    """A, B, W and the offset; X0, U and C. Every other plant is in a basis that mixes its modes."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    turn = rng.uniform(3, 30)
    special = {
        "stiff": np.diag(-(10 ** rng.uniform(2, 6, 2))),
        "oscillating": [[0, turn], [-turn, -rng.uniform(0, 0.2)]],
        "singular": [[0, 1], [0, 0]],
    }[kind]
    A = block_diag(special, rng.normal(size=(2, 2)) - np.eye(2) / 2)
    A[:2, 2:] = rng.normal(size=(2, 2))
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0] if seed % 2 else np.eye(4)
    X0, U, W = (
        Zonotope(rng.normal(size=dim), size * rng.normal(size=(dim, 2)))
        for dim, size in ((4, 0.2 * (seed % 3)), (2, 0.5), (4, 0.05))
    )
    model = basis @ A @ basis.T, rng.normal(size=(4, 2)), W, rng.normal(size=4)
    return model, X0, U, rng.normal(size=(1 + seed // 2 % 3, 4))


def directions(count):
    D = np.vstack([np.eye(count), np.random.default_rng(0).normal(size=(4, count))])
    return np.vstack([D, -D])


def furthest(Z, rows):
    return Z.center + np.sign(rows @ Z.generators) @ Z.generators.T


def worst_runs(plant, X0, U, rows, times):
    """The states under the signals that push each row furthest by the last time."""
    n, runs = plant.n_states, np.empty((len(times), len(rows), plant.n_states))
    runs[0] = furthest(X0, rows @ expm(plant.A * times[-1]))
    for k, h in enumerate(np.diff(times)):
        pull = rows @ expm(plant.A * (times[-1] - times[k + 1]))
        v = furthest(U, pull @ plant.B) @ plant.B.T + furthest(plant.W, pull) + plant.offset
        held = expm(h * np.block([[plant.A, np.eye(n)], [np.zeros((n, 2 * n))]]))
        runs[k + 1] = np.hstack([runs[k], v]) @ held[:n].T
    return runs


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_continuous_outputs_hold_every_run_and_agree_with_the_states(kind, seed):
    model, X0, U, C = random_problem(kind, seed)
    plant, D, dt = ContinuousSystem(*model), directions(len(C)), 0.05
    times = np.unique([*np.geomspace(1e-8, dt, 60), *np.linspace(0, 1, 201)])
    outputs, states = plant.reach(X0, U, 1, dt, C=C), plant.reach(X0, U, 1, dt)
    runs = worst_runs(plant, X0, U, D @ C, times) @ C.T
    exact = exact_supports(plant, X0, U, times, D @ C)
    assert len(outputs) == 20 and outputs.dt == dt
    for k, (Y, X) in enumerate(zip(outputs, states, strict=True)):
        during = np.abs(times / dt - k - 0.5) <= 0.5 + 1e-9
        assert Y.contains(runs[during].reshape(-1, len(C))).all()
        reach, of_states = supports(Y, D), supports(X, D @ C)
        # The stated excess of either set, on each of its axes, is 0.5% of the width and some of the
        # distance that is moved in the step.
        slack = 0.005 * np.abs(D) @ np.ptp(Y.bounds(), axis=0)
        slack += moved(plant, X0, U, C, times[during], D)
        assert (reach <= exact[during].max(axis=0) + slack).all()
        assert (reach <= of_states + slack).all()
        slack = 0.005 * np.abs(D @ C) @ np.ptp(X.bounds(), axis=0)
        slack += moved(plant, X0, U, np.eye(4), times[during], D @ C)
        assert (of_states <= reach + slack).all()


def moved(plant, X0, U, C, times, D):
    """The most that the centre, the generators of X0 and the inputs move C x in this span."""
    flows = np.array([expm(plant.A * t) for t in times])
    drive = plant.offset + plant.W.center + plant.B @ U.center
    augmented = np.block([[plant.A, drive[:, None]], [np.zeros((1, 5))]])
    centers = np.array([expm(augmented * t)[:4] @ [*X0.center, 1] for t in times])
    V = np.hstack([plant.B @ U.generators, plant.W.generators])
    by_inputs = np.ptp(times) * np.abs(C @ flows @ V).sum(axis=2).max(axis=0)
    by_X0 = np.ptp(C @ flows @ X0.generators, axis=0).sum(axis=1)
    return np.abs(D) @ (np.ptp(centers @ C.T, axis=0) + by_X0 + by_inputs)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_discrete_outputs_are_the_images_of_the_states(kind, seed):
    (A, *rest), X0, U, C = random_problem(kind, seed)
    A = expm(0.05 * A) - np.eye(4) * (kind == "singular")
    plant, D = LinearSystem(A, *rest), directions(len(C))
    outputs, states = plant.reach(X0, U, 20, C=C), plant.reach(X0, U, 20)
    runs = np.array([run.x for run in plant.collect(X0, U, 10, 20, rng=0)]) @ C.T
    assert outputs.dt is None
    for k, (Y, X) in enumerate(zip(outputs, states, strict=True)):
        assert Y.contains(runs[:, k]).all()
        assert_allclose(supports(Y, D), supports(X, D @ C), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_any_bounded_sets_give_close_bounds(name):
    A, X0, U, W, dt = CASES[name]
    model, C, D = (
        (A, [[1, 0.5], [0, 1]], W, [0.2, -0.1]),
        np.array([[1, 1], [2, -1]]),
        directions(2),
    )
    plant, times, axes = ContinuousSystem(*model), np.linspace(0, 2, 401), [0, 1, 6, 7]
    exact = exact_supports(plant, X0, U, times, D @ C)
    for span in (dt, 0.01):
        found = np.array([supports(Y, D) for Y in plant.reach(X0, U, 2, span, C=C)])
        during = np.abs(times / span - np.arange(len(found))[:, None] - 0.5) <= 0.5 + 1e-9
        gaps = found - np.array([exact[moments].max(axis=0) for moments in during])
        assert gaps.min() > -1e-6
    excess = 0.005 * (found[-1] + np.roll(found[-1], 6)) + np.ptp(exact[-3:], axis=0)
    assert (gaps[-1] < excess)[axes].all()

    plant = LinearSystem(*model)
    found, exact = plant.reach(X0, U, 3, C=C)[3], plant.reach(X0, U, 3)[3]
    gaps = supports(found, D) - supports(exact, D @ C)
    assert gaps.min() > -1e-9 and gaps[axes].max() < 1e-6


ROUNDOFF_CASES = {
    # C sees only the mode at 0.5, and round-off starts the one at 2.
    "a hidden unstable mode": ([[0.875, 0.375], [1.125, 1.625]], [0.3, -0.1], 80),
    "a filter of high order": (
        np.vstack([-np.poly([0.9] * 9)[1:], np.eye(9)[:-1]]),
        np.eye(9)[0],
        150,
    ),
    "a rotation": ([[0.6, 0.8], [-0.8, 0.6]], [1, 0.3], 300),
}


@pytest.mark.parametrize("name", ROUNDOFF_CASES)
def test_round_off_is_allowed_for(name):
    A, C, steps = ROUNDOFF_CASES[name]
    exactly = np.vectorize(Fraction, otypes=[object])
    x0 = np.linspace(0.1, 0.7, len(C))
    lower, upper = LinearSystem(A, offset=x0).reach(x0, steps, C=C).bounds()
    x, A, C, offset = map(exactly, (x0, A, np.array(C, float), x0))
    for low, high in zip(lower.ravel().tolist(), upper.ravel().tolist(), strict=True):
        assert low <= C @ x <= high
        x = A @ x + offset


def test_a_hidden_unstable_mode_in_continuous_time():
    # y = 3 x[0] - x[1] decays exactly like e^-t, while both states grow like e^(3 t).
    sets = ContinuousSystem([[0, 1], [3, 2]]).reach([1, 1], 20, 0.1, C=[3, -1])
    lower, upper = (ends.ravel() for ends in sets.bounds())
    assert (lower <= 2 * np.exp(-sets.times - 0.1)).all()
    assert (upper >= 2 * np.exp(-sets.times)).all() and upper[10] < 0.75


@pytest.mark.parametrize(("growth", "dt"), [(5, 7e-4), (7, 3e-4)])
def test_round_off_that_repeats_over_many_short_steps(growth, dt):
    # y decays exactly like e^-t. Every step makes the same error, which starts the hidden mode.
    plant = ContinuousSystem([[0, 1], [growth, growth - 1]])
    sets = plant.reach([1, 1], 30 / growth, dt, C=[growth, -1])[::100]
    lower, upper = (ends.ravel() for ends in sets.bounds())
    exact = (growth - 1) * np.exp(-sets.times)
    assert (lower <= exact).all() and (exact <= upper).all()


def test_outputs_that_cancel_or_rest_stay_thin():
    A = [[-1e6, 0, 1e6], [0, -1e6, 1e6], [0, 0, -1]]
    sets = ContinuousSystem(A, [0, 0, 1]).reach(
        [1, 1, 2], box(1), 1, 0.1, C=[[1, -1, 0], [0, 0, 0]]
    )
    lower, upper = sets.bounds()
    assert (lower <= 0).all() and (upper >= 0).all() and np.abs([lower, upper]).max() < 1e-3
    at_rest = ContinuousSystem(SPIRAL, offset=np.dot(SPIRAL, [-300, -400]))
    assert_allclose(at_rest.reach([300, 400], 5, 0.5, C=[1, 0]).bounds(), 300, rtol=1e-11)


def test_units_do_not_matter():
    (A, B, W, offset), X0, U, C = random_problem("oscillating", 3)
    s, t, D = np.array([1e-6, 1, 1e5, 1e-3]), np.array([1e4, 1e-5]), directions(2)
    S = np.diag(s)
    plain = ContinuousSystem(A, B, W, offset).reach(X0, U, 1, 0.1, C=C)
    scaled = ContinuousSystem(S @ A / s / 60, S @ B / 60, S @ W / 60, s * offset / 60)
    for one, two in zip(plain, scaled.reach(S @ X0, U, 60, 6, C=t[:, None] * C / s), strict=True):
        assert_allclose(supports(two, D / t), supports(one, D), rtol=1e-8)


def test_a_long_horizon_does_not_wrap():
    turning = ContinuousSystem([[0, 1], [-1, 0]])
    sets = turning.reach(box(1, 1), 1000 * np.pi, np.pi / 10, C=np.eye(2))
    assert len(sets) == 10_000
    assert_allclose(sets[-20:].bounds(), sets[:20].bounds(), rtol=1e-3)


@pytest.mark.parametrize("name", ["heat", "beam", "space station"])
def test_the_limits_of_the_competition_are_proven(name, request):
    if name == "space station":
        case = arch.space_station(request.getfixturevalue("shared_data"))
    else:
        case = arch.beam() if name == "beam" else arch.heat(5)
    sets = ContinuousSystem(case.A, case.B).reach(case.X0, case.U, case.time, case.dt, C=case.C)
    assert case.peak <= sets.bounds()[1].max() < min(1.02 * case.peak, case.limit)


def test_sparse_matrices_and_saving(tmp_path):
    case = arch.heat(5)
    step = sparse.eye(125) + 0.01 * case.A
    C = sparse.csr_matrix(np.vstack([case.C, np.ones(125)]))
    save(tmp_path / "plants", [LinearSystem(step), ContinuousSystem(case.A)])
    discrete, continuous = load(tmp_path / "plants")
    for sets, last in (
        (discrete.reach(case.X0, 9, C=C), np.linalg.matrix_power(step.toarray(), 9)),
        (continuous.reach(case.X0, 1, 0.01, C=C)[9::10], expm(case.A.toarray())),
    ):
        assert_allclose(sets[-1].bounds()[1], (C @ last @ case.X0).bounds()[1], rtol=0.005)
        save(tmp_path / "sets", sets)
        loaded = load(tmp_path / "sets")
        assert_allclose(loaded.bounds(), sets.bounds(), rtol=1e-14)
        assert (loaded.times == sets.times).all() and loaded.state_names == ("y[0]", "y[1]")


def test_a_sparse_matrix_is_taken_if_its_dense_copy_is_within_the_limit():
    with limits(entries=100**2):
        assert (np.eye(100) == LinearSystem(sparse.eye(100)).A).all()


def test_the_plots_show_the_outputs():
    sets = ContinuousSystem(SPIRAL, [0, 1]).reach([1, 0], box(1), 2, 0.1, C=[[1, 1], [0, 2]])
    (panel,) = sets.plot_over_time(dims=[1])
    lower, upper = sets.bounds()
    assert panel.get_ylabel() == "y[1]" and sets.plot().get_xlabel() == "y[0]"
    assert_allclose(panel.dataLim.intervaly, [lower[:, 1].min(), upper[:, 1].max()])
    plt.close("all")


def test_a_slow_reach_says_so_before_it_starts():
    A, X0 = -np.eye(300), np.zeros(300)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="C=C"):
            ContinuousSystem(A).reach(X0, 1, 0.01)
        with pytest.raises(UserWarning, match="C=C"):
            LinearSystem(A).reach(X0, 1000)
        with pytest.raises(LimitError, match="C=C"):
            ContinuousSystem(A).reach(X0, 10, 0.01)
        assert len(LinearSystem(A).reach(X0, 1000, C=A[0])) == 1001
        assert len(LinearSystem(A).reach(X0, 2)) == 3


@pytest.mark.parametrize("kind", [LinearSystem, ContinuousSystem])
def test_bad_input(kind):
    plant = kind(2 * np.eye(2), [1, 0])

    def reach(X0=(1, 1), U=(0,), steps=2, C=(1, 0)):
        return plant.reach(X0, U, *[steps, 1][: 1 + (kind is ContinuousSystem)], C=C)

    assert reach(X0=Polytope.empty(2))[0].is_empty()
    assert reach(U=Polytope.empty(1))[1].is_empty()
    for error, message, change in [
        (DimensionError, "transpose", {"C": np.ones((2, 1))}),
        (DimensionError, "no rows", {"C": []}),
        (DataError, "NaN", {"C": [1, np.nan]}),
        (UnboundedError, "bounded", {"U": Polytope([[1]], [1])}),
        (UnboundedError, "bounded", {"X0": Polytope([[1, 0]], [1])}),
        (DataError, "overflow", {"steps": 2000}),
        (LimitError, "this many sets", {"steps": 10**9}),
    ]:
        with pytest.raises(error, match=message):
            reach(**change)
    with limits(entries=10_000), pytest.raises(LimitError, match="one row of C"):
        reach(steps=20, C=np.ones((30, 2)))
    with pytest.raises(LimitError, match="dense"):
        kind(sparse.eye(10**6))


def test_only_a_known_model_has_output_sets():
    known = UncertainSystem(MatPolytope([[[2, 1, 5]]]), None, offset=True)
    assert known.reach([1], box(1), 1, C=[3])[1] == Polytope.box([18], [24])
    with pytest.raises(DataError, match="known model"):
        UncertainSystem(MatPolytope([[[1, 1]], [[2, 1]]]), None).reach([1], box(1), 1, C=[3])
