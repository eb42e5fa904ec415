"""Trajectories and known plants."""

import numpy as np
import pytest
from scipy import signal

from setreach import DataDrivenSystem, DataError, DimensionError, LinearSystem, Trajectory
from tests.plants import PLANT, U, W, X

LOG = PLANT.collect(X, U, 1, 30, rng=0)[0]


def test_collect_follows_the_plant_and_its_seed():
    noise = LOG.x[1:] - LOG.x[:-1] @ PLANT.A.T - LOG.u @ PLANT.B.T
    assert 0.004 < np.abs(noise).max() <= 0.005 and 2 < np.abs(LOG.u).max() <= 3
    np.testing.assert_array_equal(LOG.x, PLANT.collect(X, U, 1, 30, rng=0)[0].x)


def test_no_transition_crosses_a_gap():
    x, u = LOG.x.copy(), np.vstack([LOG.u, [[np.nan]]])
    x[10, 1] = u[20] = np.nan
    log = Trajectory(x, u)
    np.testing.assert_array_equal(log.transitions()[2], np.delete(LOG.x[1:], [9, 10, 20], axis=0))
    assert np.hstack([PLANT.A, PLANT.B]) in DataDrivenSystem(log, W).models


def test_subsample():
    x, u = np.arange(13.0), np.repeat([1.0, 2, 3, 4], 3)
    x[4] = np.nan
    states, inputs, following = Trajectory(x, u).subsample(3).transitions()
    assert np.hstack([states, inputs, following]).tolist() == [[0, 1, 3], [6, 3, 9], [9, 4, 12]]
    with pytest.warns(UserWarning, match="changes within 2 of 3 steps"):
        Trajectory(np.arange(13), np.append([1] * 5, u[5:])).subsample(4)
    with pytest.raises(DataError, match="no transition"):
        LOG.subsample(31)


def test_subsampling_out_of_phase_names_the_phase():
    log = Trajectory(np.arange(14), np.repeat([1, 2, 3, 4, 5], 3)[1:-1])
    with pytest.warns(UserWarning, match=r"subsample\(3, start=2\)"):
        log.subsample(3)
    short = log.subsample(3, start=2)
    assert (short.x.ravel().tolist(), short.u.ravel().tolist()) == ([2, 5, 8, 11], [2, 3, 4, 5])


def test_estimating_the_noise_from_few_samples_warns():
    with pytest.warns(UserWarning, match="only 6 transitions"):
        DataDrivenSystem(Trajectory(LOG.x[:7], LOG.u[:6]))


def test_pandas_objects():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"a": [1, None, 3], "b": [4, 5, 6], "c": ["x", "y", "z"]}).convert_dtypes()
    log = Trajectory(frame[["a"]], frame["b"])
    assert (log.state_names, log.input_names) == (("a",), ("b",)) and np.isnan(log.x[1, 0])
    with pytest.raises(DataError, match="leave out the text"):
        Trajectory(frame, frame["b"])
    with pytest.raises(DataError, match="holds times"):
        Trajectory(pd.Series(pd.date_range("2020", periods=3)), frame["b"])


@pytest.mark.parametrize(
    ("x", "u", "error", "words"),
    [
        (LOG.x.T, LOG.u.T, DimensionError, "transposed"),
        (LOG.x[:6].T, LOG.u[:5].T, DimensionError, "transposed"),
        (LOG.x.T, LOG.u, DimensionError, "transpose"),
        (LOG.x, LOG.u.T, DimensionError, "transpose"),
        (LOG.x, LOG.u[:9], DimensionError, "one row more"),
        ([[1, 2], [3]], [1], DimensionError, "ragged"),
        (np.zeros((2, 3, 4)), [1], DimensionError, "one Trajectory for each"),
        ([1, np.inf], [1], DataError, "infinity in row 1"),
        ([1, 2], [1j], DataError, "complex"),
    ],
)
def test_bad_logs(x, u, error, words):
    with pytest.raises(error, match=words):
        Trajectory(x, u)


def test_bad_plants():
    with pytest.raises(DimensionError, match="square"):
        LinearSystem([[1, 2]], [1])
    with pytest.raises(DimensionError, match="transpose"):
        LinearSystem(PLANT.A, PLANT.B.T)
    with pytest.raises(DataError, match="infinity"):
        LinearSystem([[np.inf]], [1])
    with pytest.raises(DataError, match="overflowed"):
        LinearSystem([[100]], [1]).collect(U, U, 1, 1000)


def test_the_callers_arrays_are_copied():
    A = np.eye(2)
    plant = LinearSystem(A, [0, 1])
    A[0, 0] = 5
    assert plant.A[0, 0] == 1 and A.flags.writeable and not plant.A.flags.writeable


@pytest.mark.parametrize("library", ["scipy", "control"])
def test_state_space_models(library):
    matrices = [[0, 1], [0, 0]], [[0], [1]], np.eye(2), np.zeros((2, 1))
    make = signal.StateSpace if library == "scipy" else pytest.importorskip("control").ss
    plant = LinearSystem.from_statespace(make(*matrices), W, dt=0.1)
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), [[1, 0.1, 0.005], [0, 1, 0.1]])
    assert plant.W is W and LinearSystem.from_statespace(make(*matrices, dt=2)).A[0, 1] == 1
    with pytest.raises(DataError, match="continuous"):
        LinearSystem.from_statespace(make(*matrices))
    with pytest.raises(DataError, match="already discrete"):
        LinearSystem.from_statespace(make(*matrices, dt=2), dt=0.1)
    with pytest.raises(TypeError, match="to_ss"):
        LinearSystem.from_statespace(signal.TransferFunction([1], [1, 1]))


def test_a_model_without_a_time_base_is_not_guessed_at():
    model = pytest.importorskip("control").ss([[0.5]], [[1]], [[1]], [[0]], None)
    with pytest.raises(DataError, match="no time base.*dt=0.1.*LinearSystem"):
        LinearSystem.from_statespace(model)
    assert LinearSystem.from_statespace(model, dt=2).A[0, 0] == pytest.approx(np.e)
