"""What `save_matlab` writes, as SciPy, `load_matlab` and GNU Octave read it."""

import doctest
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from setreach import (
    ConstrainedZonotope,
    DataError,
    Ellipsoid,
    LimitError,
    LinearSystem,
    MatPolytope,
    MatZonotope,
    Polytope,
    PolyUnion,
    Trajectory,
    Zonotope,
    load_matlab,
    read_log,
    save_matlab,
)

STACK = np.arange(18.0).reshape(3, 2, 3) ** 2
Z = Zonotope([1, 2], [[1, 0, 1], [0, 2, 1]])
SETS = {
    "polytope": Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 2], [[0, 1]], [0.5]),
    "hull": Polytope.from_vertices([[0, 0], [2, 0], [0, 1]]),
    "cone": Polytope.from_vertices([[1, 1]], rays=[[1, 0], [1, 1]]),
    "nothing": Polytope.empty(3),
    "everything": Polytope(np.zeros((0, 2)), []),
    "open_side": Polytope(np.eye(2), [np.inf, 1]),
    "lazy_sum": Polytope.from_vertices(np.tri(4, 3, -1)) + Polytope.from_vertices(-np.eye(3)),
    "projection": Polytope([[1, 1, 1], *-np.eye(3)], [1, 0, 0, 0]).project([0, 1]),
    "interval": Polytope.box([-1], [3]),
    "zonotope": Z,
    "point": Zonotope([1, 2], np.zeros((2, 0))),
    "scalar": Zonotope([1], [[2]]),
    "constrained": ConstrainedZonotope(Z.center, Z.generators, [[1, 1, 0]], [0.5]),
    "computed": Z & (Z + np.array([1, 0])),
    "ellipsoid": Ellipsoid([1, 2], [[4, 2], [2, 1]]),
    "union": PolyUnion([Polytope([[1, 2]], [3]), Polytope([[-1, 0]], [4], [[0, 1]], [5])]),
    "one_part": PolyUnion([Z]),
    "no_part": PolyUnion([], 3),
    "mat_zonotope": MatZonotope(STACK[1], STACK),
    "one_generator": MatZonotope(STACK[1], STACK[:1]),
    "no_generator": MatZonotope(STACK[1], []),
    "mat_polytope": MatPolytope(STACK),
}
TEXT = "Füllstand 水位 =1+1 'quoted' 😀"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.mat"


@pytest.fixture
def round_trip(path):
    pytest.importorskip("matio", reason="needs the extra matlab")

    def round_trip(variables):
        save_matlab(path, variables)
        return load_matlab(path)

    return round_trip


@pytest.fixture
def octave(tmp_path):
    program = shutil.which("octave-cli") or shutil.which("octave")
    if program is None:
        pytest.skip("GNU Octave is not installed")

    def run(script):
        (tmp_path / "check.m").write_text(script, encoding="utf-8")
        command = [program, "--norc", "--no-history", "--quiet", "check.m"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120, check=False)
        assert done.returncode == 0, done.stderr.decode(errors="replace")

    return run


def test_sets_come_back(round_trip):
    loaded = round_trip({**SETS, "family": [Z, None, {"inner": Z}]})
    assert loaded.pop("family") == [Z, None, {"inner": Z}]
    for name, original in SETS.items():
        assert type(loaded[name]) is type(original) and loaded[name] == original, name
    assert_array_equal(loaded["zonotope"].generators, Z.generators)


def test_plain_values_come_back(round_trip):
    plain = {"n": 3, "ok": True, "text": TEXT, "blank": "", "names": ["a", "bc"], "no": []}
    plain |= {"id": 2**60 + 1, "options": {"deep": {"gain": 0.5}}, "ragged": [1, "two"], "bare": {}}
    assert round_trip(plain) == plain
    loaded = round_trip({"v": [1, 2], "M": [[1, 2]], "S": scipy.sparse.eye_array(2), "L": [*STACK]})
    assert_array_equal(loaded["v"], [[1.0], [2.0]], strict=True)
    assert_array_equal(loaded["M"], [[1.0, 2.0]], strict=True)
    assert_array_equal(loaded["S"].toarray(), np.eye(2))
    assert_array_equal(loaded["L"], STACK)


def test_systems_and_logs_come_back(round_trip, path):
    plant = LinearSystem([[1, 2], [3, 4]], [[5], [6]], Z, offset=[7, 8])
    log = Trajectory([[1, 2], [np.nan, 3], [4, 5], [6, 7]], [1, 2, 3], state_names=["h", TEXT])
    loaded = round_trip({"plant": plant, "log": log})
    for name in ("A", "B", "offset"):
        assert_array_equal(getattr(loaded["plant"], name), getattr(plant, name))
    assert loaded["plant"].W == Z
    assert_array_equal(loaded["log"].x, log.x)
    assert loaded["log"].state_names == ("h", TEXT)
    with pytest.warns(UserWarning, match="2 of 3 transitions"):
        assert_array_equal(read_log(path, "x", "u").u, log.u)


@pytest.mark.parametrize("dtype", [bool, "u1", ">i4", "f2", "f4", ">f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(1, 1), (0, 3), (2, 3), (3, 1, 2)])
def test_scipy_reads_arrays_of_every_type(path, dtype, shape):
    array = (np.arange(np.prod(shape)).reshape(shape) % 5).astype(dtype)
    array = array + 2j if array.dtype.kind == "c" else array
    save_matlab(path, {"a": array})
    assert_array_equal(scipy.io.loadmat(path)["a"], array)


@pytest.mark.parametrize("space", [SETS["everything"], Polytope.box(-np.inf, [np.inf] * 2)])
def test_the_whole_space_has_a_row_since_mpt3_reads_none_as_empty(path, space):
    save_matlab(path, {"P": space, "U": PolyUnion([space])})
    saved = scipy.io.loadmat(path)
    for fields in (saved["P"][0, 0], saved["U"][0, 0]["Set"][0, 0][0, 0]):
        assert fields["A"].tolist() == [[0, 0]] and fields["b"].tolist() == [[1]]


def test_the_structs_are_plain(path):
    save_matlab(path, {"Z": Z})
    fields = scipy.io.loadmat(path)["Z"][0, 0]
    assert fields.dtype.names == ("setreach", "c", "G")
    assert_array_equal(fields["c"], [[1], [2]])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"2x": 1}, "'2x' is no name"),
        ({"_x": 1}, "'_x' is no name"),
        ({"s": {"a b": 1}}, "s.'a b' is no name"),
        ({"x" * 64: 1}, "at most 63"),
        ({"end": 1}, "keyword"),
        ({"x": [1, print]}, r"x\[1\] is a builtin"),
        ({"t": np.array(["2024-01-01"], dtype="M8[D]")}, "datetime64"),
    ],
)
def test_a_refused_save_leaves_the_old_file(path, variables, message):
    path.write_bytes(b"old")
    with pytest.raises(DataError, match=message):
        save_matlab(path, variables)
    assert path.read_bytes() == b"old"


def test_a_set_with_too_many_facets_is_named(path):
    rng = np.random.default_rng(0)
    first, second = (Polytope.from_vertices(rng.normal(size=(11, 10))) for _ in range(2))
    with pytest.raises(LimitError, match=r"family\[1\] is too large"):
        save_matlab(path, {"family": [Z, first + second]})
    assert not path.exists()


def test_the_example_of_load_matlab(round_trip):
    # It needs the extra, so the run of all docstrings skips it.
    text = load_matlab.__doc__.replace("# doctest: +SKIP", "")
    example = doctest.DocTestParser().get_doctest(text, {}, "load_matlab", None, None)
    assert doctest.DocTestRunner().run(example) == (0, 3)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(_):
        raise OSError("No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save_matlab(path, {"Z": Z})
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


# What each documented line must hand to its constructor, written out by hand.
PAGES = "cat(3, [0 1 4; 9 16 25], [36 49 64; 81 100 121], [144 169 196; 225 256 289])"
HALFSPACES = "[-1 0; 0 -1; 1 2]", "[0; 0; 2]", "[0 1]", "0.5"
ARGUMENTS = {
    "Polyhedron": ("polytope", "'A', {}, 'b', {}, 'Ae', {}, 'be', {}".format(*HALFSPACES)),
    "polytope": ("polytope", ", ".join(HALFSPACES)),
    "zonotope": ("zonotope", "[1; 2], [1 0 1; 0 2 1]"),
    "conZonotope": ("constrained", "[1; 2], [1 0 1; 0 2 1], [1 1 0], 0.5"),
    "ellipsoid": ("ellipsoid", "[4 2; 2 1], [1; 2]"),
    "PolyUnion": ("union", "{'H', [1 2 3], 'He', zeros(0, 3), 'H', [-1 0 4], 'He', [0 1 5]}"),
    "matZonotope": ("mat_zonotope", f"[36 49 64; 81 100 121], {PAGES}"),
    "matPolytope": ("mat_polytope", PAGES),
}
OTHERS = {
    "sparse": scipy.sparse.coo_array([[0, 2], [3, 0]]),
    "zeros": scipy.sparse.csr_array((2, 1)),
    **{"ok": True, "blank": "", "wave": np.complex64(1 + 2j), "bare": {}},
}


def test_octave_runs_the_documented_lines(path, octave):
    page = (Path(__file__).parents[2] / "docs" / "matlab.md").read_text(encoding="utf-8")
    lines = {name: line for line, name in re.findall(r"`((\w+)\([^`]*\bs\.[^`]*\))`", page)}
    assert lines.keys() == ARGUMENTS.keys()
    save_matlab(path, {**SETS, "family": [Z, None], "note": TEXT, "count": 3, **OTHERS})
    script = ["w = load('out.mat');"]
    for constructor, (name, arguments) in ARGUMENTS.items():
        script += [
            f"{constructor} = @(varargin) varargin; s = w.{name};",
            f"assert({lines[constructor]}, {{{arguments}}});",
        ]
    quoted = TEXT.replace("'", "''")
    script += [
        "assert(w.family{1}.c, [1; 2]); assert(isempty(w.family{2}));",
        f"assert(w.note, '{quoted}'); assert(class(w.count), 'double');",
        "assert(size(w.polytope.b), [3 1]); assert(size(w.hull.Ae), [0 2]);",
        "assert(w.sparse, sparse([0 2; 3 0])); assert(w.zeros, sparse(2, 1)); assert(w.ok, true);",
        "assert(w.blank, ''); assert(w.wave, single(1 + 2i)); assert(w.bare, struct());",
        "save('-v7', 'again.mat', '-struct', 'w');",
    ]
    octave("\n".join(script))
    pytest.importorskip("matio", reason="reading Octave's copy needs the extra matlab")
    again = load_matlab(path.with_name("again.mat"))
    assert again["note"] == TEXT
    for name, original in SETS.items():
        assert again[name] == original, name


def test_logs_that_octave_saved(tmp_path, octave):
    octave(
        "y = [1:9; 11:19]; u = sparse(1:8); note = {'a', struct('b', true)};"
        "save('-v7', 'v7.mat'); save('-v6', 'v6.mat'); save('-v4', 'v4.mat', 'y', 'u');"
        "save('own.mat'); table = y'; save('-ascii', 'rig.txt', 'table');"
    )
    for name in ("v7.mat", "v6.mat", "v4.mat"):
        log = read_log(tmp_path / name, "y", "u")
        assert_array_equal(log.x.T, [range(1, 10), range(11, 20)])
        assert_array_equal(log.u.ravel(), range(1, 9))
    assert_array_equal(read_log(tmp_path / "rig.txt", 0, 1).u.ravel(), range(11, 20))
    with pytest.raises(DataError, match="Octave's own"):
        read_log(tmp_path / "own.mat", "y", "u")
