"""Predictors from logs of outputs: the fit, the box, the choice of the step, and bad logs."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    InputOutputSystem,
    Polytope,
    Trajectory,
    Zonotope,
    load,
    save,
)
from tests.rigs import LinearRig, random_steps, record

NAMES = {"state_names": ["level", "$heat$"], "input_names": ["pump", "<fan>"]}
LOG = record(LinearRig(0, 2, 2), 1500, **NAMES)
SINGLE = record(LinearRig(1), 2000, state_names=["level"], input_names=["pump"])


def windows(log, every, lags):
    """The regression written out sample by sample."""
    rows, targets = [], []
    for t in range(every * (lags - 1), len(log.x) - every):
        means = [log.u[t - j * every : t - (j - 1) * every].mean(axis=0) for j in range(lags)]
        outputs = [log.x[t - j * every] for j in range(lags)]
        rows.append(np.concatenate([*outputs, *means[1:], means[0], [1]]))
        targets.append(log.x[t + every])
    return np.array(rows), np.array(targets)


def radius(system):
    return system.error.bounds()[1]


def test_the_predictor_is_least_squares_and_the_box_holds_held_out_errors():
    system = InputOutputSystem(LOG, every=3, lags=2)
    Z, Y = windows(LOG, 3, 2)
    model = np.column_stack([system.nominal.A, system.nominal.B, system.nominal.offset])
    assert np.allclose(model[:2], np.linalg.lstsq(Z, Y, rcond=None)[0].T, atol=1e-6)
    assert np.allclose(system.residuals(LOG), Y - Z @ model[:2].T, atol=1e-12)
    assert np.allclose(Z[:-3] @ model[2:].T, Z[3:, 2:6], atol=1e-12)  # the rest is a shift

    first, last = 2 * len(Z) // 5, 3 * len(Z) // 5
    others = np.r_[: first - 3, last + 3 : len(Z)]
    errors = Y - Z @ np.linalg.lstsq(Z[others], Y[others], rcond=None)[0]
    assert np.allclose(system.residuals()[first:last], errors[first:last], atol=1e-7)
    assert np.allclose(np.abs(system.residuals()).max(axis=0), radius(system), rtol=1e-2)
    assert system.validate(LOG) == 1


def test_a_plant_without_noise_gets_its_own_order_and_coefficients():
    u = np.random.default_rng(0).uniform(-1, 1, 500)
    system = InputOutputSystem(Trajectory(lfilter([0, 1, 0.4], [1, -1.5, 0.9, -0.2], u) + 7, u))
    assert (system.every, system.lags, system.delay) == (1, 3, 0)
    assert np.allclose(system.nominal.A[0], [1.5, -0.9, 0.2, 0.4, 0], atol=1e-6)
    assert np.allclose(system.nominal.offset[0], 7 * 0.2)


def test_a_slow_noisy_plant_gets_a_longer_step():
    rng = np.random.default_rng(0)
    u = random_steps(rng, 6000, 1, -1, 1, (50, 300))[:, 0]
    y = lfilter([0, 0.01], [1, -0.99], u) + rng.uniform(-0.02, 0.02, len(u))
    system = InputOutputSystem(Trajectory(y, u))
    assert 4 <= system.every <= 48
    (chosen,) = (line for line in system.summary().splitlines() if line.endswith("chosen"))
    assert chosen.split()[:2] == [str(system.every), str(system.lags)]


def test_dead_time_is_found():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 3000)
    y = lfilter([0] * 21 + [0.2], [1, -0.8], u) + rng.uniform(-0.005, 0.005, len(u))
    system = InputOutputSystem(Trajectory(y, u))
    assert system.every == 1 and system.lags + system.delay > 20 and radius(system) < 0.01
    impulse = np.append(system.nominal.B[0], system.nominal.A[0, system.lags :])
    assert np.flatnonzero(np.abs(impulse) > 0.01)[0] == 20


@pytest.mark.parametrize("coverage", [1, 0.97])
def test_units_and_offsets_change_nothing(coverage):
    y, u = np.array([1e6, -1e-6]), np.array([1e-5, 1e3])
    plain = InputOutputSystem(LOG, coverage=coverage)
    scaled = InputOutputSystem(Trajectory((LOG.x + 300) * y, (LOG.u - 1e4) * u), coverage=coverage)
    assert repr(scaled) == repr(plain)
    assert np.allclose(radius(scaled) / np.abs(y), radius(plain), rtol=1e-6)
    assert np.allclose(scaled.residuals(scaled.data) / y, plain.residuals(LOG), atol=1e-7)


def test_no_window_spans_two_logs_or_a_missing_input():
    parts = [Trajectory(SINGLE.x[a:b], SINGLE.u[a:b]) for a, b in [(1200, 2000), (0, 700)]]
    several = InputOutputSystem(parts, every=2, lags=3)
    assert len(several.residuals()) == 1500 - 2 * 6
    x, u = SINGLE.x.copy(), SINGLE.u.copy()
    x[100], u[500] = np.nan, np.nan
    gapped = InputOutputSystem(Trajectory(x, u), every=2, lags=3)
    assert len(gapped.residuals()) == 2000 - 6 - 4 - 6
    assert radius(several) < 1.2 * radius(gapped)


def test_wild_outliers_spoil_neither_the_fit_nor_the_box_below_full_coverage():
    x = SINGLE.x.copy()
    x[[300, 900, 1500]] = -127
    log, fixed = Trajectory(x, SINGLE.u), {"every": 1, "lags": 3, "coverage": 0.99}
    clean, robust = InputOutputSystem(SINGLE, **fixed), InputOutputSystem(log, **fixed)
    assert np.allclose(robust.nominal.A, clean.nominal.A, atol=0.02)
    assert radius(robust) < 1.2 * radius(clean) and 0.99 <= robust.validate(log) < 1
    assert "outliers" in InputOutputSystem(log, every=1, lags=3).summary()
    assert "outliers" not in InputOutputSystem(SINGLE, every=1, lags=3).summary()


def test_coverage_counts_all_outputs_at_once():
    system = InputOutputSystem(LOG, every=1, lags=2, coverage=0.9)
    assert 0.9 <= (np.abs(system.residuals()) <= radius(system)).all(axis=1).mean() < 0.91
    fresh = record(LinearRig(0, 2, 2), 1500, seed=1)
    assert 0.85 < system.validate(fresh) < 0.95


def test_a_given_box_is_kept_unless_the_log_contradicts_it():
    for error in (0.2, [0.2], Polytope.box([-0.2], [0.2])):
        assert InputOutputSystem(SINGLE, error=error, lags=2).error == Zonotope.box([-0.2], [0.2])
    with pytest.raises(DataError, match="holds only .* half-widths") as refusal:
        InputOutputSystem(SINGLE, error=0.001, lags=2)
    advised = float(str(refusal.value).split("[")[1].split("]")[0])
    assert InputOutputSystem(SINGLE, error=advised, lags=2).validate(SINGLE) == 1


def test_the_state_is_the_past_newest_first():
    system = InputOutputSystem(LOG, every=1, lags=2)
    x = system.state(LOG.x[:11], LOG.u[:10])
    assert x.tolist() == [*LOG.x[10], *LOG.x[9], *LOG.u[9]]
    assert system.state_names[2:] == ("level[k-1]", "$heat$[k-1]", "pump[k-1]", "<fan>[k-1]")
    rest = system.state([0.3, -0.2])
    assert np.allclose(system.nominal.step(rest, rest[-2:]), rest)
    with pytest.raises(DimensionError, match="pass u too"):
        system.state(LOG.x[:3])
    with pytest.raises(DimensionError, match="looks at 3"):
        InputOutputSystem(LOG, every=1, lags=3).state(LOG.x[:2], LOG.u[:2])


@pytest.mark.parametrize(
    ("x", "u", "options", "message"),
    [
        (LOG.x[:2], LOG.u[:2], {}, "too short"),
        (LOG.x[:20], LOG.x[:20], {}, "too short"),
        (LOG.x, LOG.u, {"every": 500}, "too short.*leave every and lags"),
        (LOG.x, LOG.u, {"lags": 10**9}, "fewer lags"),
        (LOG.x, LOG.u * [1, 0], {}, r"u\[1\] never moved"),
        (LOG.x * [0, 1] + 5, LOG.u, {}, r"x\[0\] never moved"),
        (LOG.x, LOG.u[:, [0, 0]] * [1, -3] + 2, {}, "moved only together"),
        (LOG.x * [1, np.nan], LOG.u, {}, "empty signal"),
        (LOG.x, LOG.u, {"coverage": 99}, "share"),
        (LOG.x, LOG.u, {"every": 0.5}, "whole number"),
        (LOG.x, LOG.u, {"error": [1, -1]}, "negative"),
        (LOG.x, LOG.u, {"error": Zonotope([0, 0], [[1, 1], [1, -1]])}, "box"),
    ],
)
def test_bad_input_is_refused(x, u, options, message):
    with pytest.raises(DataError, match=message):
        InputOutputSystem(Trajectory(x, u), **options)


def test_validation_needs_the_same_signals_and_enough_samples():
    system = InputOutputSystem(SINGLE, every=4, lags=2)
    with pytest.raises(DimensionError, match="same signals"):
        system.validate(LOG)
    with pytest.raises(DataError, match="spans 9 samples"):
        system.validate(Trajectory(SINGLE.x[:8], SINGLE.u[:8]))
    assert system.validate(Trajectory(SINGLE.x[:9], SINGLE.u[:9])) == 1


def test_a_log_under_feedback_is_pointed_out():
    rig, y, u = LinearRig(1, noise=0.1), [], []
    for _ in range(600):
        y.append(rig.read())
        u.append(-0.3 * y[-1])
        rig.advance(u[-1])
    with pytest.warns(UserWarning, match="follows from"):
        InputOutputSystem(Trajectory(y, u))


def test_a_misfit_points_here_only_if_the_past_would_help():
    with pytest.raises(DataError, match="InputOutputSystem"):
        DataDrivenSystem(SINGLE, Zonotope.box([-1e-3], [1e-3]))
    u, w = np.random.default_rng(0).uniform(-1, 1, (2, 500))
    whole_state = Trajectory(lfilter([0, 1], [1, -0.8], u + w / 10), u)
    with pytest.raises(DataError) as refusal:
        DataDrivenSystem(whole_state, Zonotope.box([-1e-3], [1e-3]))
    assert "InputOutputSystem" not in str(refusal.value)


def test_saving_and_pickling_keep_everything(tmp_path):
    system = InputOutputSystem([LOG, LOG.subsample(1, 900)], lags=2, delay=1, coverage=0.99)
    save(tmp_path / "system.npz", system)
    for copy in (load(tmp_path / "system.npz"), pickle.loads(pickle.dumps(system))):
        assert copy.summary() == system.summary() and copy.state_names == system.state_names
        assert (copy.nominal.A == system.nominal.A).all() and copy.W == system.W
        assert (copy.residuals() == system.residuals()).all()


def test_pictures_name_the_outputs_and_show_the_errors():
    system = InputOutputSystem(LOG, every=2, lags=2, coverage=0.99)
    panels = system.plot()
    assert [ax.get_ylabel() for ax in panels] == ["level", "error", r"\$heat\$", "error"]
    measured, predicted = (line.get_xydata() for line in panels[2].lines)
    assert np.allclose(measured[:, 1], LOG.x[measured[:, 0].astype(int), 1])
    assert np.allclose(measured[:, 1] - predicted[:, 1], system.residuals()[:, 1])
    outside = np.abs(system.residuals()[:, 1]) > radius(system)[1]
    assert len(panels[3].lines[1].get_xdata()) == outside.sum() > 0
    plt.close("all")
    html = system._repr_html_()
    assert "chosen" in html and "&lt;fan&gt;" in html and "k-1" not in html
