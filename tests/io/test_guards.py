"""The size limit, and what works without the extras."""

import struct
import sys
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from setreach import LimitError, limits, load_matlab, read_table, save_matlab

ENTRIES = 500_000
ZEROS = np.zeros((2 * ENTRIES, 2), dtype=np.uint8)


def text(path):
    path.write_bytes(b"0,0\n" * 300_000)


def npy(path):
    np.save(path, ZEROS)


def npz(path):
    np.savez_compressed(path, x=ZEROS.astype(float))


def npz_of_bytes(path):
    np.savez_compressed(path, x=ZEROS)


def mat(path):
    scipy.io.savemat(path, {"x": ZEROS.astype(float)}, do_compression=True)


def mat_of_bytes_in_a_struct(path):
    scipy.io.savemat(path, {"log": {"x": ZEROS}}, do_compression=True)


def mat_sparse(path):
    scipy.io.savemat(path, {"x": scipy.sparse.csc_array((2 * ENTRIES, 2))})


def mat_v4(path):
    scipy.io.savemat(path, {"x": ZEROS}, format="4")


def mat_hdf5(path):
    pytest.importorskip("matio", reason="needs the extra matlab").save_to_mat(path, {"x": ZEROS})


def peak_memory(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refused(read, path):
    with pytest.raises(LimitError, match=rf"{path.name}.*limits\(entries="):
        read(path)


@pytest.mark.parametrize(
    "write",
    [text, npy, npz, npz_of_bytes, mat, mat_of_bytes_in_a_struct, mat_sparse, mat_v4, mat_hdf5],
)
def test_files_past_the_limit_are_refused_unread_until_it_is_raised(tmp_path, write):
    path = tmp_path / f"big.{write.__name__.split('_')[0].replace('text', 'csv')}"
    write(path)
    assert path.stat().st_size < 8 * ENTRIES
    with limits(entries=ENTRIES):
        refused(read_table, path)  # once for the imports, which are not to be measured
        assert peak_memory(lambda: refused(read_table, path)) < 8 * ENTRIES * 1.5
    table = read_table(path)
    assert table.size > ENTRIES and not table.any()


def test_the_default_limit_holds_against_headers_alone(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(800_000_001)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        np.lib.format.write_array_header_1_0(file, header)
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    (tmp_path / "huge.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    for suffix in ("csv", "npz", "mat"):
        path = tmp_path / f"huge.{suffix}"
        assert peak_memory(lambda path=path: refused(read_table, path)) < 2**20
        path.unlink()


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_the_limit_counts_what_objects_hold(tmp_path, version):
    matio = pytest.importorskip("matio", reason="needs the extra matlab")
    from matio.utils.matclass import MatlabOpaque

    for generators in (ZEROS.T, scipy.sparse.csc_array((ENTRIES, 4))):
        zonotope = MatlabOpaque({"Z": generators}, "zonotope")
        matio.save_to_mat(tmp_path / "big.mat", {"Z": zonotope}, version=version)
        with limits(entries=ENTRIES):
            refused(load_matlab, tmp_path / "big.mat")


def test_memory_for_text_follows_the_numbers_that_are_kept(tmp_path):
    peaks = []
    for rows in (10_000, 30_000):
        (tmp_path / "rig.csv").write_text("x,note\n" + f"0.5,{'words ' * 20}\n" * rows)
        peaks.append(peak_memory(lambda: read_table(tmp_path / "rig.csv", "x")))
    assert peaks[1] - peaks[0] < 20_000 * 48


def test_without_the_extras(tmp_path, monkeypatch):
    for module in ("matio", "h5py", "python_calamine", "pandas"):
        monkeypatch.setitem(sys.modules, module, None)
    save_matlab(tmp_path / "plain.mat", {"x": [1, 2, 3]})
    assert_array_equal(read_table(tmp_path / "plain.mat"), [[1], [2], [3]])
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    (tmp_path / "rig.xlsx").write_bytes(b"PK")
    for read, name, extra in [
        (load_matlab, "plain.mat", "matlab"),
        (read_table, "new.mat", "matlab"),
        (read_table, "rig.xlsx", "excel"),
    ]:
        with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
            read(tmp_path / name)
