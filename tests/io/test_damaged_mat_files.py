"""MAT-files whose objects are unreadable, or that take far more memory than they seem to."""

import struct

import numpy as np
import pytest

from setreach import DataError, LimitError, limits, load_matlab, read_table
from tests.io.matlab_objects import cells, instance

matio = pytest.importorskip("matio", reason="needs the extra matlab")
h5py = pytest.importorskip("h5py", reason="needs the extra matlab")

X = np.array([[1.0], [2], [3]])
READERS = pytest.mark.parametrize("read", [load_matlab, read_table])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "work.mat"


def edit_object_store(path, edit):
    with h5py.File(path, "r+") as file:
        store = file[file["#subsystem#/MCOS"][0, 0]]
        content = store[()]
        edit(content.reshape(-1).view("<u4"))
        store[...] = content


def test_objects_that_cannot_be_parsed_are_not_taken_for_integers(path):
    Z = instance("zonotope", c=[1], G=[2])
    matio.save_to_mat(path, {"Z": Z, "T": cells(Z), "log": {"x": X, "Z": Z}, "x": X})
    edit_object_store(path, lambda words: words.put(0, 99))  # the version of the store
    for name in (None, "Z", "T", "log"):
        with pytest.raises(DataError, match="holds its objects is damaged"):
            load_matlab(path, name)
    with pytest.raises(DataError, match="holds its objects is damaged"):
        read_table(path, "Z")
    assert load_matlab(path, "x")["x"].tolist() == read_table(path, "log.x").tolist() == X.tolist()


@pytest.mark.parametrize("broken", ["polytope", "setproperty"])
def test_a_single_unreadable_object_gives_no_other_set(path, monkeypatch, broken):
    boxed = {name: instance("setproperty", val=[1]) for name in ("A_", "b_")}
    matio.save_to_mat(path, {"P": instance("polytope", **boxed)})
    subsystem = pytest.importorskip("matio.subsystem").MatSubsystem
    load = subsystem.load_mcos_object

    def failing(self, metadata, *arguments):
        if self.get_classname(metadata[-1, 0]) == broken:
            raise IndexError
        return load(self, metadata, *arguments)

    monkeypatch.setattr(subsystem, "load_mcos_object", failing)
    with pytest.raises(DataError, match="polytope P cannot be used.*unreadable"):
        load_matlab(path)


def add_cell(file, name, targets):
    cell = file.create_dataset(name, data=[[t.ref for t in targets]], dtype=h5py.ref_dtype)
    cell.attrs["MATLAB_class"] = np.bytes_("cell")
    return cell


@READERS
def test_an_array_counts_once_for_each_reference(path, read):
    matio.save_to_mat(path, {"x": np.zeros((10_000, 1))})
    with limits(entries=100_000):
        with h5py.File(path, "r+") as file:
            add_cell(file, "few", [file["x"]] * 5)
        read(path)
        with h5py.File(path, "r+") as file:
            add_cell(file, "many", [file["x"]] * 200)
        with pytest.raises(LimitError):
            read(path)


@READERS
def test_cells_that_double_or_hold_themselves(path, read):
    matio.save_to_mat(path, {"x": X})
    with h5py.File(path, "r+") as file:
        inner = file["x"]
        for depth in range(40):
            inner = add_cell(file, f"#refs#/level{depth}", [inner, inner])
        add_cell(file, "doubled", [inner])
    with pytest.raises(LimitError):
        read(path)
    with h5py.File(path, "r+") as file:
        file["doubled"][0, 0] = file["doubled"].ref
    with pytest.raises(DataError, match="holds itself"):
        read(path)


@READERS
@pytest.mark.parametrize("place", ["y", "log/y"])
def test_links_to_other_files_are_not_followed(path, tmp_path, read, place):
    matio.save_to_mat(tmp_path / "other.mat", {"y": X})
    matio.save_to_mat(path, {"log": {"x": X}})
    with h5py.File(path, "r+") as file:
        file[place] = h5py.ExternalLink(str(tmp_path / "other.mat"), "/y")
    with pytest.raises(DataError, match="other files"):
        read(path)


def empty_text(path, version, rows):
    if version == 4:
        path.write_bytes(struct.pack("<5I", 51, rows, 0, 0, 2) + b"t\0")
    elif version == 5:
        body = struct.pack("<8IHH4s2I", 6, 8, 4, 0, 5, 8, rows, 0, 1, 1, b"t", 4, 0)
        header = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM"
        path.write_bytes(header + struct.pack("<II", 14, len(body)) + body)
    else:
        matio.save_to_mat(path, {"x": X})
        with h5py.File(path, "r+") as file:
            text = file.create_dataset("t", data=np.array([rows, 0], dtype=np.uint64))
            text.attrs.update({"MATLAB_class": np.bytes_("char"), "MATLAB_empty": 1})


@pytest.mark.parametrize("version", [4, 5, 7.3])
def test_rows_of_text_count_even_if_they_are_empty(path, version):
    empty_text(path, version, 3)
    assert not any(load_matlab(path)["t"])
    empty_text(path, version, 2 * 10**9)
    for read in (load_matlab, read_table):
        with pytest.raises(LimitError):
            read(path)


def test_an_empty_set_in_billions_of_dimensions(path):
    huge = [instance("emptySet", dimension=2e9), instance("zonotope", c=np.zeros((2 * 10**9, 0)))]
    for region in huge:
        matio.save_to_mat(path, {"S": region})
        with pytest.raises(LimitError):
            load_matlab(path)
