"""Logs in MATLAB's `timeseries` and `iddata`, in the layouts that MATLAB stores."""

import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from setreach import DataError, read_log, read_table
from tests.io.matlab_objects import cells, instance, none

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y = np.arange(12.0).reshape(4, 3) ** 2
U = np.array([[1.0], [1], [2], [2]])


def iddata(outputs, inputs, steps=None, **changes):
    fields = {
        "Domain": "Time",
        "OutputData": cells(*outputs),
        "OutputName": cells("Level", "Temp. 1", "y3").T,
        "InputData": cells(*inputs),
        "InputName": cells("Pump"),
        "Ts": cells(*(steps or [0.5] * len(outputs))),
        "ExperimentName": cells(*["Exp1", "Cold"][: len(outputs)]),
        "Version": 21.0,
        **changes,
    }
    record = np.empty((1, 1), dtype=[(name, object) for name in fields])
    record[0, 0] = tuple(fields.values())
    return scipy.io.matlab.MatlabObject(record, "iddata")


@pytest.fixture
def write_iddata(tmp_path):
    def write(**variables):
        scipy.io.savemat(tmp_path / "rig.mat", variables)
        return tmp_path / "rig.mat"

    return write


def test_iddata_by_each_of_its_names(write_iddata):
    path = write_iddata(z=iddata([Y], [U]))
    for states, inputs in [
        ("OutputData", "InputData"),
        ("z.y", "z.u"),
        (["level", "Temp. 1", "y[2]"], "z.Pump"),
        (range(3), -1),
    ]:
        log = read_log(path, states, inputs)
        assert_array_equal(np.hstack([log.x, log.u]), np.hstack([Y, U]))
        assert log.state_names + log.input_names == ("Level", "Temp. 1", "y3", "Pump")
    assert read_table(path).shape == (4, 4)
    assert read_table(path, "SamplingInstants").ravel().tolist() == [0.5, 1, 1.5, 2]
    with pytest.raises(DataError, match="Level is both"):
        read_log(path, "OutputData", "Level")


@pytest.mark.parametrize("samples", [2, 3])
def test_time_runs_down_the_rows_however_few(write_iddata, samples):
    path = write_iddata(z=iddata([Y[:samples]], [U[:samples]]))
    assert_array_equal(read_table(path, "OutputData"), Y[:samples])


def test_no_transition_joins_two_experiments(write_iddata):
    path = write_iddata(z=iddata([Y, -Y[:3]], [U, -U[:3]]))
    x, _, following = read_log(path, "Level", "Pump").transitions()
    assert np.hstack([x, following]).tolist() == [[0, 9], [9, 36], [36, 81], [0, -9], [-9, -36]]
    x, u, following = read_log(path, "Level", "Pump", every=2).transitions()
    assert np.hstack([x, u, following]).tolist() == [[0, 1, 36], [0, -1, -36]]
    assert_array_equal(read_table(path, "cold.OutputData"), -Y[:3])
    with pytest.warns(UserWarning, match="2 recordings"):
        assert_array_equal(read_table(path, "u").ravel(), [1, 1, 2, 2, np.nan, -1, -1, -2])


def test_a_pause_within_an_experiment_is_a_gap(write_iddata):
    path = write_iddata(z=iddata([Y], [U], SamplingInstants=cells([[0], [1], [9], [10]])))
    with pytest.warns(UserWarning, match="1 pause"):
        assert_array_equal(read_log(path, "y", "u").transitions()[0], Y[[0, 2]])


def test_iddata_that_is_no_log(write_iddata):
    path = write_iddata(z=iddata([Y, Y], [U, U], steps=[0.5, 0.1]))
    with pytest.raises(DataError, match="sample times from 0.1 to 0.5.*'Exp1.OutputData'"):
        read_log(path, "y", "u")
    assert read_log(path, "Exp1.OutputData", "Exp1.InputData").n_transitions == 3
    for arguments in ([], ["z"], ["OutputData"]):
        with pytest.raises(DataError, match="frequencies"):
            read_table(write_iddata(z=iddata([Y], [U], Domain="Frequency")), *arguments)
    with pytest.raises(DataError, match="choose from 'ze.y', 'zv.y'"):
        read_log(write_iddata(ze=iddata([Y], [U]), zv=iddata([Y], [U])), "y", "u")


def test_plain_variables_come_before_an_iddata(write_iddata):
    path = write_iddata(z=iddata([Y], [U]), log={"y": 5 * U})
    assert_array_equal(read_table(path, "y"), 5 * U)
    assert_array_equal(read_table(path), 5 * U)


@pytest.fixture(params=["v7", "v7.3"])
def write_series(request, tmp_path):
    matio = pytest.importorskip("matio", reason="needs the extra matlab")

    def series(data, times=None):
        clock = {"Time_": none(), "Start_": 0, "Increment_": 0.5, "Length": 4}
        if times is not None:
            clock = {"Time_": np.c_[times] * 1.0, "Increment_": none(), "Length": len(times)}
        info = instance("tsdata.timemetadata", **clock)
        return instance("timeseries", Name="Tank", Data_=data, Time_=none(), TimeInfo=info)

    def write(**variables):
        saved = {name: series(*arguments) for name, arguments in variables.items()}
        matio.save_to_mat(tmp_path / "rig.mat", saved, version=request.param)
        return tmp_path / "rig.mat"

    return write


def test_timeseries_in_each_shape(write_series):
    for data in (Y, Y.T[:, None], Y.T[None]):
        path = write_series(x=[data], u=[U.T[None], [0, 0.5, 1, 1.5]])
        log = read_log(path, "x", "u")
        assert_array_equal(np.hstack([log.x, log.u]), np.hstack([Y, U]))
    assert_array_equal(read_table(path, ["x.Time", "x.Data[1]"]).T, [[0, 0.5, 1, 1.5], Y[:, 1]])
    path = write_series(x=[Y[:3].T[:, None], [0, 1, 2]])
    for columns in (None, "tank", "Data"):
        assert_array_equal(read_table(path, columns), Y[:3])


def test_timeseries_must_be_sampled_together_and_evenly(write_series):
    with pytest.raises(DataError, match="'x' and 'u' have different sample times"):
        read_log(write_series(x=[Y], u=[U, [0, 1, 2, 3]]), "x", "u")
    path = write_series(x=[Y, [0, 1, 2, 7]], u=[U, [0, 1, 2, 7]])
    for time in (None, "x.Time"):
        with pytest.warns(UserWarning, match="1 pause.*sample 3, after a step of 5"):
            assert_array_equal(read_log(path, "x", "u", time=time).transitions()[2], Y[1:3])


def test_a_timeseries_without_the_extra_says_so(write_series, monkeypatch):
    path = write_series(x=[Y])
    monkeypatch.setitem(sys.modules, "matio", None)
    for columns in (None, "x"):
        with pytest.raises((DataError, ImportError), match='extra "matlab"'):
            read_table(path, columns)


def test_iddata_from_matlab(shared_data):
    path = shared_data / "matlab" / "iddata.mat"
    log = read_log(path, "OutputData", "InputData")
    assert log.x.shape == (4801, 1) and log.input_names == ("Input Voltage",)
    assert_allclose([log.x[0, 0], log.u[0, 0]], [-733.57268159, 0.00497438], rtol=1e-6)
    assert_array_equal(read_table(path, "angular velocity"), log.x)


def test_a_timeseries_from_matlab(shared_data):
    pytest.importorskip("matio", reason="needs the extra matlab")
    path = shared_data / "matlab" / "timeseries.mat"
    assert read_table(path).shape == read_table(path, "x1").shape == (20_001, 1)
    assert_allclose(read_table(path, "x1.Time").ravel(), 0.01 * np.arange(20_001))
