"""CORA and MPT3 objects in each stored layout, against the sets that they stand for."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

from setreach import (
    ConstrainedZonotope,
    DataError,
    Ellipsoid,
    MatPolytope,
    MatZonotope,
    Polytope,
    PolyUnion,
    Zonotope,
    load_matlab,
)
from setreach.io.matlab.objects import Stored
from setreach.io.matlab.toolboxes import BUILDERS
from tests.io.matlab_objects import cells, instance, none, stored

matio = pytest.importorskip("matio", reason="needs the extra matlab")
matclass = pytest.importorskip("matio.utils.matclass")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INF = np.inf


def polyhedron(older=False, **given):
    parts = {"H": none(0, 3), "He": none(0, 3), "V": none(0, 2), "R": none(0, 2), **given}
    if older:
        return instance("Polyhedron", Dim=2, **parts)
    flags = {"hasHRep": bool({"H", "He"} & set(given)), "hasVRep": bool({"V", "R"} & set(given))}
    return instance("Polyhedron", Dim=2, **flags, **{f"{k}_int": v for k, v in parts.items()})


def cora_polytope(**given):
    parts = {"A_": none(0, 2), "b_": none(), "Ae_": none(0, 2), "be_": none(), "V_": none()}
    boxed = {k: instance("setproperty", val=v) for k, v in {**parts, **given}.items()}
    return instance("polytope", **boxed)


CORNERS = [[0, 0], [2, 0], [0, 1]]
TRIANGLE = Polytope.from_vertices(CORNERS)
ROWS = [[-1, 0, 0], [0, -1, 0], [1, 2, 2]]
A, B = np.array(ROWS, dtype=float)[:, :2], np.array(ROWS, dtype=float)[:, 2:]
EDGE = Polytope.from_vertices([[0, 0], [2, 0]])
PLANE = Polytope.box([-INF, -INF], [INF, INF])
C, G = [[1], [2]], [[1, 0, 1], [0, 2, 1]]
STACK = np.arange(18.0).reshape(3, 2, 3) ** 2
PAGES = np.moveaxis(STACK, 0, -1)
CUT = ConstrainedZonotope(C, G, [[1, 1, 0]], [0.5])


def layouts():
    both = {
        f"{name}_{age}": (polyhedron(age == "older", **parts), expected)
        for age in ("older", "newer")
        for name, parts, expected in [
            ("halfspaces", {"H": ROWS}, TRIANGLE),
            ("vertices", {"V": CORNERS}, TRIANGLE),
            ("equalities", {"H": ROWS, "He": [[0, 1, 0]]}, EDGE),
            ("line", {"He": [[0, 1, 3]]}, Polytope.box([-INF, 3], [INF, 3])),
            ("rays", {"V": [[1, 1]], "R": [[1, 0], [0, 2]]}, Polytope.box([1, 1], [INF, INF])),
            ("cone", {"R": [[1, 0]]}, Polytope.box([0, 0], [INF, 0])),
            ("open_side", {"H": [*ROWS, [1, 1, INF]]}, TRIANGLE),
            ("everything", {"H": [[0, 0, 1]]}, PLANE),
            ("infeasible", {"H": [[1, 0, -1], [-1, 0, -1]]}, Polytope.empty(2)),
            ("infinite_equality", {"He": [[0, 1, -INF]]}, Polytope.empty(2)),
            ("nothing", {}, Polytope.empty(2)),
        ]
    }
    box = instance("interval", inf=[[0, 1], [2, 3]], sup=[[2, 1], [2, 7]])
    matrices = MatZonotope([[1, 1], [2, 5]], [[[1, 0], [0, 0]], [[0, 0], [0, 2]]])
    sparse = scipy.sparse.csc_array(np.array(G, dtype=float))
    return both | {
        "zonotope_2022": (instance("zonotope", Z=np.hstack([C, G]) * 1.0), Zonotope(C, G)),
        "zonotope": (instance("zonotope", c=C, G=G, Z=none()), Zonotope(C, G)),
        "zonotope_sparse": (instance("zonotope", c=C, G=sparse), Zonotope(C, G)),
        "zonotope_point": (instance("zonotope", c=C, G=none()), Zonotope(C, none(2))),
        "zonotope_empty": (instance("zonotope", c=none(2), G=none(2)), Polytope.empty(2)),
        "constrained_2022": (
            instance("conZonotope", Z=np.hstack([C, G]) * 1.0, A=[1, 1, 0], b=[0.5]),
            CUT,
        ),
        "constrained": (instance("conZonotope", c=C, G=G, A=[1, 1, 0], b=[0.5]), CUT),
        "unconstrained": (
            instance("conZonotope", c=C, G=G, A=none(), b=none()),
            ConstrainedZonotope(C, G, none(0, 3), []),
        ),
        "interval": (instance("interval", inf=C, sup=[[3], [INF]]), Polytope.box(C, [3, INF])),
        "interval_empty": (instance("interval", inf=none(2), sup=none(2)), Polytope.empty(2)),
        "interval_of_matrices": (box, matrices),
        "interval_matrix": (instance("intervalMatrix", int=box), matrices),
        "polytope_2022": (instance("mptPolytope", P=polyhedron(H=ROWS)), TRIANGLE),
        "polytope": (cora_polytope(A_=A, b_=B), TRIANGLE),
        "polytope_flat": (cora_polytope(A_=A, b_=B, Ae_=[0, 1], be_=[0]), EDGE),
        "polytope_vertices": (cora_polytope(V_=np.array(CORNERS, dtype=float).T), TRIANGLE),
        "polytope_square_vertices": (cora_polytope(V_=[[0, 2], [0, 0]]), EDGE),
        "polytope_everything": (cora_polytope(), PLANE),
        "polytope_inf": (
            cora_polytope(V_=[[-INF, INF, -INF, INF], [-INF, -INF, INF, INF]], isHRep=True),
            PLANE,
        ),
        "polytope_half_line": (
            instance("polytope", V_=instance("setproperty", val=[1, INF])),
            Polytope.box([1], [INF]),
        ),
        "polytope_infinite_equality": (cora_polytope(Ae_=[0, 1], be_=[INF]), Polytope.empty(2)),
        "constrained_infinite_equality": (
            instance("conZonotope", c=C, G=G, A=[1, 1, 0], b=[INF]),
            Polytope.empty(2),
        ),
        "polytope_nothing": (cora_polytope(V_=none(2), isVRep=True), Polytope.empty(2)),
        "empty_set": (instance("emptySet", dimension=2), Polytope.empty(2)),
        "fullspace": (instance("fullspace", dimension=2), PLANE),
        "mat_zonotope_2022": (
            instance("matZonotope", center=STACK[1], generator=cells(*STACK)),
            MatZonotope(STACK[1], STACK),
        ),
        "mat_zonotope": (
            instance("matZonotope", C=STACK[1], G=PAGES),
            MatZonotope(STACK[1], STACK),
        ),
        "mat_zonotope_one": (
            instance("matZonotope", C=STACK[1], G=STACK[0]),
            MatZonotope(STACK[1], STACK[:1]),
        ),
        "mat_zonotope_point": (
            instance("matZonotope", center=STACK[1], generator=np.empty((0, 0), dtype=object)),
            MatZonotope(STACK[1], []),
        ),
        "mat_polytope_2022": (instance("matPolytope", vertex=cells(*STACK)), MatPolytope(STACK)),
        "mat_polytope": (instance("matPolytope", V=PAGES), MatPolytope(STACK)),
    }


LAYOUTS = layouts()


@pytest.fixture(scope="module", params=["v7", "v7.3"])
def through_a_file(request, tmp_path_factory):
    def through_a_file(saved, **options):
        path = tmp_path_factory.mktemp("matlab") / "work.mat"
        matio.save_to_mat(path, saved, version=request.param)
        return load_matlab(path, **options)

    return through_a_file


@pytest.fixture(scope="module")
def loaded(through_a_file):
    return through_a_file({name: pair[0] for name, pair in LAYOUTS.items()})


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(loaded, name):
    expected = LAYOUTS[name][1]
    assert type(loaded[name]) is type(expected)
    assert loaded[name] == expected


def test_sets_in_cells_arrays_and_structs(through_a_file):
    points = [polyhedron(V=[[k, 0]]) for k in range(4)]
    P = [Polytope.from_vertices([[k, 0]]) for k in range(4)]
    records = np.empty((1, 2), dtype=[("set", object), ("step", object)])
    records[0, 0], records[0, 1] = (points[0], stored(1)), (points[1], stored(2))
    workspace = through_a_file(
        {
            "row": cells(points[0], none(), cells(points[1])),
            "column": cells(*points, shape=(-1, 1)),
            "grid": cells(*points, shape=(2, 2)),
            "array": matclass.MatlabOpaqueArray(cells(*points), "Polyhedron"),
            "record": records[:, :1],
            "records": records,
            "nothing": np.empty((0, 0), dtype=object),
        }
    )
    assert workspace == {
        "row": [P[0], None, [P[1]]],
        "column": P,
        "grid": [P[:2], P[2:]],
        "array": P,
        "record": {"set": P[0], "step": 1},
        "records": [{"set": P[0], "step": 1}, {"set": P[1], "step": 2}],
        "nothing": [],
    }


def test_ellipsoids_and_unions(through_a_file):
    def members():  # mat-io changes what it writes, so each use needs fresh objects
        return cells(polyhedron(H=ROWS), polyhedron(V=[[5, 0]]), instance("Polyhedron", Dim=0))

    both = TRIANGLE | Polytope.from_vertices([[5, 0]])
    pairs = {
        "E": (
            instance("ellipsoid", Q=[[4, 1], [1, 2]], q=[[1], [2]], TOL=1e-6),
            Ellipsoid([1, 2], [[4, 1], [1, 2]]),
        ),
        "void": (instance("ellipsoid", Q=none(), q=none(2, 0)), Polytope.empty(2)),
        "cell": (instance("PolyUnion", Set=members(), Dim=2), both),
        "single": (instance("PolyUnion", Set=polyhedron(H=ROWS), Dim=2), PolyUnion([TRIANGLE])),
        "none": (instance("PolyUnion", Set=none(), Dim=2), PolyUnion([], 2)),
    }
    workspace = through_a_file({name: pair[0] for name, pair in pairs.items()})
    for name, (_, expected) in pairs.items():
        assert type(workspace[name]) is type(expected) and workspace[name] == expected, name
    # mat-io reads an array of objects within an object, but cannot write one.
    array = matclass.MatlabOpaqueArray(members(), "Polyhedron")
    assert BUILDERS["PolyUnion"](Stored({"Set": array}, Path("work.mat"))) == both
    with pytest.raises(DataError, match="ellipsoid bad cannot be used"):
        through_a_file({"bad": instance("ellipsoid", Q=[[1, 2], [2, 1]], q=[[0], [0]])})


def test_what_cora_accepts_within_its_tolerance_loads(through_a_file):
    def ellipsoid(Q):
        return instance("ellipsoid", Q=Q, q=[[0], [0]])

    workspace = through_a_file(
        {
            "point": instance("interval", inf=0.1 + 0.2, sup=0.3),
            "box": instance("interval", inf=[[-np.inf], [5e-7]], sup=[[1], [0]]),
            "matrices": instance("interval", inf=[[0.1 + 0.2, 0], [0, 0]], sup=[[0.3, 1], [0, 0]]),
            "flat": ellipsoid([[1, 0], [0, -1e-16]]),
            "turned": ellipsoid([[1, 1], [1, 1 - 1e-6]]),
            "lopsided": ellipsoid([[4, 5e-7], [0, 1]]),
        }
    )
    assert [0.3] in workspace["point"] and [0.1 + 0.2] in workspace["point"]
    assert workspace["box"] == Polytope.box([-np.inf, 0], [1, 5e-7])
    assert np.array([[0.3, 1], [0, 0]]) in workspace["matrices"]
    assert workspace["flat"].support(np.eye(2)).tolist() == [1, 0]
    assert workspace["turned"].shape == pytest.approx(np.ones((2, 2)), abs=1e-6)
    assert workspace["lopsided"].shape == pytest.approx(np.diag([4, 1]), abs=1e-6)
    for broken in (
        instance("interval", inf=1e-5, sup=0),
        instance("interval", inf=np.eye(2), sup=np.zeros((2, 2))),
        ellipsoid([[1, 0], [0, -1e-5]]),
        ellipsoid([[1, 1e-5], [0, 1]]),
    ):
        with pytest.raises(DataError, match="bad cannot be used"):
            through_a_file({"bad": broken})


def test_other_objects_are_passed_over_with_one_warning(through_a_file):
    saved = {
        "E": instance("capsule", c=C),
        "mixed": cells(instance("tf", num=1), polyhedron(H=ROWS)),
        "mpt2": instance("polytope", H=A, K=B),
        "blank": instance("zonotope", Z=none()),
    }
    with pytest.warns(UserWarning) as caught:
        assert through_a_file(saved) == {"mixed": [None, TRIANGLE]}
    assert len(caught) == 1
    for part in ("capsule (E)", "tf (mixed{1})", "unknown layout (mpt2)", "dimension (blank)"):
        assert part in str(caught[0].message)


def test_a_broken_set_is_named_and_the_rest_can_be_loaded(through_a_file):
    saved = {"T": cells(none(), instance("zonotope", c=[np.nan], G=[1])), "P": polyhedron(H=ROWS)}
    with pytest.raises(DataError, match=r"work.mat: the zonotope T\{2\}.*NaN.*variables="):
        through_a_file(saved)
    assert through_a_file(saved, variables="P") == {"P": TRIANGLE}
    with pytest.raises(DataError, match="no variable 'Q'.*P"):
        through_a_file(saved, variables=["Q"])


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_cut_off_workspaces(tmp_path, version):
    path = tmp_path / "work.mat"
    matio.save_to_mat(path, {"P": polyhedron(H=ROWS)}, version=version)
    whole = path.read_bytes()
    for length in range(0, len(whole), len(whole) // 30):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match="work.mat"):
            load_matlab(path)


def test_the_authors_workspace(shared_data):
    with pytest.warns(UserWarning, match=r"\(model\) was loaded without its constraints") as caught:
        workspace = load_matlab(shared_data / "matlab" / "authors_workspace.mat")
    assert len(caught) == 1
    assert workspace["T_data"][15].volume() == pytest.approx(3.7749, abs=5e-5)
    assert workspace["T"][5].volume() == pytest.approx(6.2275, abs=5e-5)
    assert workspace["X"] == Polytope.box([-10, -10], [10, 10])
    assert workspace["T_data_aug"][0] is None and workspace["alpha"] == 0.6
    run = json.loads((shared_data / "authors_run.json").read_text())
    assert_array_equal(workspace["A"], run["A"])
    for found, joined in zip(workspace["T_data_aug"][1:], run["augmented"], strict=True):
        assert_allclose(np.column_stack([found.center, found.generators]), joined, rtol=1e-12)


def test_mpt3_files_against_their_stored_vertices(shared_data):
    older, polygons = (
        shared_data / "matlab" / f"mpt3_{n}.mat" for n in ("older_layout", "polygons")
    )
    with pytest.warns(UserWarning, match=r"vertices of a Polyhedron \(set2\) lie outside"):
        sets = load_matlab(older) | load_matlab(polygons)
    raw = matio.load_from_mat(older) | matio.load_from_mat(polygons)
    for name, vertices in (("P", "V"), ("Q", "V"), ("set1", "V_int")):
        volume = ConvexHull(raw[name].properties[vertices]).volume
        assert sets[name].volume() == pytest.approx(volume, rel=1e-9)
    # MPT3 failed to enumerate set2, whose half-spaces are those of set1, shifted.
    shift = sets["set2"].bounds()[0] - sets["set1"].bounds()[0]
    assert sets["set2"] == sets["set1"] + shift
