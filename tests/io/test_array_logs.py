"""Logs in MAT-files of every version, and in NumPy files."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from setreach import DataError, read_log, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.arange(16.0).reshape(8, 2) ** 2
U = np.arange(8.0)[:, None] - 3


def save(folder, form, variables):
    path = folder / ("rig.npz" if form == "npz" else "rig.mat")
    if form == "npz":
        np.savez_compressed(path, **variables)
    elif form == "v7.3":
        matio = pytest.importorskip("matio", reason="needs the extra matlab")
        matio.save_to_mat(path, variables, version="v7.3")
    else:
        version = "4" if form == "v4" else "5"
        scipy.io.savemat(path, variables, format=version, do_compression=form == "v7")
    return path


@pytest.fixture(params=["npz", "v4", "v6", "v7", "v7.3"])
def write(request, tmp_path):
    return lambda **variables: save(tmp_path, request.param, variables)


@pytest.mark.parametrize("x", [X, X.T], ids=["x down", "x across"])
@pytest.mark.parametrize("u", [U, U.T, U[:-1].T.astype(np.int16)], ids=["down", "across", "short"])
def test_time_runs_along_either_axis(write, x, u):
    log = read_log(write(y=x, u=u, dt=np.array([[0.1]])), "Y", "u")
    assert_array_equal(log.x, X)
    assert_array_equal(log.u, U[: u.size])
    assert (log.state_names, log.input_names) == (("y[0]", "y[1]"), ("u",))


def test_single_signals_and_numbers(write):
    assert_array_equal(read_table(write(y=X.T, u=U), ["u", "y[1]"]), np.hstack([U, X[:, 1:]]))
    path = write(data=np.hstack([X, U]).T, dt=np.array([[0.1]]))
    assert_array_equal(read_table(path), np.hstack([X, U]))
    assert_array_equal(read_log(path, [0, 1], 2).u, U)


def test_more_states_than_samples(tmp_path):
    log = read_log(save(tmp_path, "npz", {"x": X, "u": np.ones((3, 1)).T[:, :2]}), "x", "u")
    assert_array_equal(log.x, X.T)


def test_a_square_variable_needs_its_time_axis(write):
    path = write(x=X[:2], u=U[:2])
    with pytest.raises(DataError, match="'x' is square.*time_axis"):
        read_log(path, "x", "u")
    assert_array_equal(read_log(path, "x", "u", time_axis=0).x, X[:2])
    assert_array_equal(read_log(path, "x", "u", time_axis=1).x, X[:2].T)


def test_nan_is_a_gap(write):
    x = X.copy()
    x[3, 1] = np.nan
    path = write(x=x, u=U)
    with pytest.warns(UserWarning, match=r"sample 3, where 'x\[1\]'.*2 of 7 transitions"):
        assert read_log(path, "x", "u").n_transitions == 5


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ("z", "no variable 'z'.*'x'"),
        (0, "several variables.*by name"),
        ("x[2]", "no column 2"),
        ("long", "no number of samples in common.*'long' is 20 x 2"),
        ("wave", "'wave' is complex"),
        ("u", "both a state and an input"),
    ],
)
def test_errors(write, states, message):
    path = write(x=X, u=np.hstack([U, U]), long=np.ones((20, 2)), wave=1j * U)
    with pytest.raises(DataError, match=f"{path.name}.*{message}"):
        read_log(path, states, "u")


@pytest.mark.parametrize("form", ["v7", "v7.3"])
def test_structs_sparse_matrices_and_simulink_arrays(tmp_path, form):
    log = np.empty((1, 1), dtype=[("y", object), ("pump", object), ("note", object)])
    log[0, 0] = X, scipy.sparse.csc_array(U), np.array(["calm"])
    path = save(tmp_path, form, {"log": log, "stack": X.T[:, None, :]})
    assert_array_equal(read_table(path, ["log.y", "pump", "stack"]), np.hstack([X, U, X]))
    with pytest.raises(DataError, match="'log.note' holds text"):
        read_table(path, "note")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables(tmp_path, version):
    matio = pytest.importorskip("matio", reason="needs the extra matlab")
    table = pytest.importorskip("pandas").DataFrame({"level": X[:, 0], "pump": U[:, 0]})
    matio.save_to_mat(tmp_path / "rig.mat", {"T": table}, version=version)
    log = read_log(tmp_path / "rig.mat", "T.level", "pump")
    assert_array_equal(np.hstack([log.x, log.u]), table.to_numpy())


def test_npy(tmp_path):
    path = tmp_path / "rig.npy"
    np.save(path, X.astype(">f4"))
    assert_array_equal(read_table(path, [1, 0]), X[:, ::-1])
    with pytest.raises(DataError, match="no column names"):
        read_table(path, "x")
    np.save(path, X[:2].T[:, [0, 1, 1]])
    assert read_table(path).shape == (2, 3)
    np.save(path, X.T)
    with pytest.warns(UserWarning, match="time was taken to run along its columns"):
        assert_array_equal(read_table(path), X)
    assert_array_equal(read_table(path, time_axis=0), X.T)
    np.save(path, np.rec.fromarrays([X[:, 0], ["a"] * 8, U[:, 0]], names="x,note,u"))
    assert_array_equal(read_log(path, "x", "u").u, U)
    assert_array_equal(read_table(path), np.hstack([X[:, :1], U]))


class Touch:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_loaded(tmp_path):
    trap = np.array([Touch(tmp_path / "unpickled")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", x=X, trap=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name, columns in (("a.npy", None), ("b.npz", "trap")):
        with pytest.raises(DataError, match="pickled"):
            read_table(tmp_path / name, columns)
    with pytest.raises(DataError, match="not a .npy file"):
        read_table(tmp_path / "c.npy")
    assert_array_equal(read_table(tmp_path / "b.npz", "x"), X)
    assert not (tmp_path / "unpickled").exists()


def test_a_file_that_is_cut_off_anywhere_is_refused(write):
    path = write(x=X, u=U)
    whole = path.read_bytes()
    for length in range(1, len(whole), len(whole) // 40):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match=path.name):
            read_log(path, "x", "u")


@pytest.mark.parametrize("suffix", ["mat", "npy", "npz"])
@pytest.mark.parametrize(
    "content", [b"x,u\n1,2\n" * 40, bytes(300), b"\x89PNG" + bytes(range(250))]
)
def test_foreign_files(tmp_path, suffix, content):
    (tmp_path / f"rig.{suffix}").write_bytes(content)
    with pytest.raises(DataError, match=f"rig.{suffix}"):
        read_table(tmp_path / f"rig.{suffix}")


def test_newer_damaged_and_octave_files(tmp_path):
    path = save(tmp_path, "v6", {"x": X})
    whole = path.read_bytes()
    for content, message in [
        (whole[:124] + b"\x00\x03" + whole[126:], "newer version"),
        (whole[:176] + b"\x63" + whole[177:], "damaged header"),  # the type of the numbers
        (b"# Created by Octave 7.3.0\n# name: x\n", "save\\('-v7'"),
    ]:
        path.write_bytes(content)
        with pytest.raises(DataError, match=message):
            read_table(path)


def test_damaged_sizes_and_indices_never_reach_compiled_code(tmp_path):
    sparse = scipy.sparse.csc_array(([1.0, 2.0], ([5, 7], [0, 0])), shape=(8, 1))
    for form, value, sound, damaged in [
        ("v6", sparse, [5, 7], [5, 2**30]),
        ("v6", {"y": 1.0}, [8, 1, 1], [8, 1, 2**24]),
        ("v4", X, [8, 2, 0, 2], [8, 2, 0, 2**31 - 1]),
    ]:
        path = save(tmp_path, form, {"x": value})
        before, after = (np.array(numbers, "<i4").tobytes() for numbers in (sound, damaged))
        assert before in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(before, after, 1))
        with pytest.raises(DataError, match="damaged"):
            read_table(path)


def test_tank_log(shared_data):
    path = shared_data / "logs" / "cascaded_tanks_Tank2.mat"
    stored = scipy.io.loadmat(path)
    log = read_log(path, "y", "u", every=15)
    assert_array_equal(log.x, stored["y"].T[::15])
    assert_array_equal(log.u, stored["u"].T[::15])
    assert log.n_transitions == 499
