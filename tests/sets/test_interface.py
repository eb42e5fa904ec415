"""Errors that say what to do instead, and sets that nothing can change."""

import copy
import operator
import pickle

import numpy as np
import pytest

from setreach import (
    ConstrainedZonotope,
    DataError,
    DimensionError,
    InfeasibleError,
    Polytope,
    UnboundedError,
    Zonotope,
)

G = [[1.0, 0, 1], [0, 1, 1]]
RECIPES = {
    "halfspaces": (Polytope, [[-2.0, 0], [0, -2], [3, 3]], [1.0, 1, 4]),
    "vertices": (Polytope.from_vertices, [[0.0, 0], [2, 0], [0, 2], [0.5, 0.5]]),
    "zonotope": (Zonotope, [1.0, 0], G),
    "constrained": (ConstrainedZonotope, [1.0, 0], G, [[2.0, 2, -2]], [1.0]),
}
PAIRWISE = [operator.add, operator.sub, operator.and_, operator.le, operator.ge, operator.eq]
PAIRWISE += [operator.contains, lambda S, T: S.convex_hull(T)]


@pytest.fixture(params=RECIPES)
def recipe(request):
    build, *arguments = RECIPES[request.param]
    return build, [np.array(argument) for argument in arguments]


@pytest.fixture
def S(recipe):
    return recipe[0](*recipe[1])


def public_arrays(S):
    names = ("A", "b", "Ae", "be", "center", "generators")
    return [S.vertices(), *S.bounds(), *(getattr(S, name) for name in names if hasattr(S, name))]


@pytest.mark.parametrize(
    ("misuse", "error", "advice"),
    [
        (lambda S: np.eye(2) * S, TypeError, "write M @ S"),
        (lambda S: S * np.ones(2), TypeError, "write M @ S"),
        (lambda S: S @ np.eye(2), TypeError, r"S.preimage\(M\) or M @ S"),
        (lambda S: S | [0, 0], TypeError, "from_vertices"),
        (lambda S: S & [0, 0], TypeError, "from_vertices"),
        (lambda S: S / [1, 2], TypeError, "takes a number"),
        (lambda S: S / 0, DataError, "divided by zero"),
        (lambda S: S + np.ones(3), DimensionError, "length 2"),
        (lambda S: np.ones((2, 3)) @ S, DimensionError, "transpose"),
        (lambda S: [[1, 2], [3]] @ S, DimensionError, "ragged"),
        (lambda S: S.contains(np.ones((2, 5))), DimensionError, "points are rows"),
        (lambda S: S.preimage(np.ones((3, 3))), DimensionError, r"needs \(2, any\)"),
        (lambda S: S[2], DimensionError, "count from 0"),
        (lambda S: S.project([1, 2]), DimensionError, "^Coordinate 2 is out of range"),
        (lambda S: S.project([]), DimensionError, "picks no coordinates"),
        (lambda S: S.support(S), DataError, r"; got \w+\(dim=2"),
        (lambda S: S.support("up"), DataError, "; got str 'up'"),
        (lambda S: 1 + S, DimensionError, "length 2"),
        (lambda S: Polytope(S), TypeError, r"S.to_polytope\(\)"),
        (lambda S: Polytope(S.vertices()), TypeError, r"from_vertices\(V\)"),
        (lambda S: Polytope("V", S.vertices()), TypeError, r"from_vertices\(V\)"),
        (lambda S: Zonotope(S), TypeError, r"outer_zonotope\(\)"),
        (lambda S: Zonotope(S.vertices().T), TypeError, r"Zonotope\(M\[:, 0\], M\[:, 1:\]\)"),
        (lambda S: S.V, AttributeError, r"S.vertices\(\)"),
        (lambda S: S.G, AttributeError, r"\.generators"),
        (lambda S: S.intersect(S), AttributeError, "S & T"),
        (lambda S: S.nonsense, AttributeError, "object has no attribute 'nonsense'"),
        (lambda S: S.slice([0, 1], [0, 0]), DimensionError, "x in S"),
        (lambda S: S.support([np.nan, 0]), DataError, "NaN"),
        (lambda S: np.inf * S, DataError, "infinity"),
        (lambda S: 1j * S, DataError, r"\.real"),
        (lambda S: S.sample(-1), DataError, "at least 0"),
        (lambda S: S.sample(1, rng="a"), DataError, "Generator"),
        (lambda S: S.vertices(engine="ppl"), DataError, "'qhull', 'cdd'"),
        (lambda S: (S & Polytope.empty(2)).nearest([0, 0]), InfeasibleError, "is_empty"),
        (lambda S: S.preimage(np.eye(2, 3)).vertices(), UnboundedError, "vertices_and_rays"),
    ],
)
def test_misuse(S, misuse, error, advice):
    with pytest.raises(error, match=advice):
        misuse(S)


def test_mismatched_dimensions(S):
    for operation in PAIRWISE:
        with pytest.raises(DimensionError, match="project one"):
            operation(S, S * S)


def test_each_argument_is_checked(recipe):
    build, arguments = recipe
    for i, good in enumerate(arguments):
        for bad, advice in ((good * np.nan, "NaN"), (good + 1j, "complex"), ([[1], []], "ragged")):
            with pytest.raises((DataError, DimensionError), match=advice):
                build(*arguments[:i], bad, *arguments[i + 1 :])


def test_vectors_come_in_any_layout(S):
    for shift in ([1, 2], np.array([[1], [2]], np.int8), np.array([[1, 2]], np.float32)):
        assert (shift + S).support([1, 1]) == pytest.approx(S.support([1, 1]) + 3)


def test_nothing_changes_an_operand_or_an_argument(recipe, S):
    build, arguments = recipe
    x, M = np.array([9.0, 9.0]), np.array([[1.0, 2], [3, 4]])
    given = [*arguments, x, M, *public_arrays(S)]
    before = [array.copy() for array in given]
    for operation in PAIRWISE:
        operation(S, M @ S + x)
    for method in (S.nearest, S.support, S.contains, S.preimage):
        method(M)
    alias = S
    alias += x
    assert all(map(np.array_equal, given, before))
    assert all(array.flags.writeable for array in (*arguments, x, M))
    twin = build(*(array.copy() for array in arguments))
    for array in arguments:
        array[...] = 7
    assert twin == S


def test_sets_pickle_and_stay_read_only(S):
    for original in (S, S + S, S & -S, S.to_polytope(), S.convex_hull(-S)):
        expected = public_arrays(original)
        twin = pickle.loads(pickle.dumps(original))
        assert type(twin) is type(original)
        assert all(map(np.array_equal, public_arrays(twin), expected))
        assert not any(array.flags.writeable for array in expected + public_arrays(twin))
        with pytest.raises(AttributeError):
            twin.dim = 3


def test_advice_on_attributes_suits_the_class():
    P, Z = Polytope.box(0, [1, 1]), Zonotope([1, 0], G)
    for owner, name, advice in (
        (P, "center", "chebyshev_ball"),
        (P, "c", "chebyshev_ball"),
        (Z, "c", "write S.center"),
        (Z, "A", r"S.to_polytope\(\).A"),
    ):
        assert not hasattr(owner, name)
        with pytest.raises(AttributeError, match=advice):
            getattr(owner, name)


def test_sets_copy(S):
    assert copy.copy(S) == S == copy.deepcopy(S)


def test_the_builtin_sum_adds_sets(S):
    assert sum([S, S, S]) == 3 * S


def test_equalities_alone_make_a_polytope():
    line = Polytope(Ae=[[1, 1]], be=[1])
    assert line == Polytope.from_vertices([[1, 0]], rays=[[1, -1], [-1, 1]])
    assert line.A.shape == (0, 2)
    with pytest.raises(TypeError, match=r"Polytope\(A, b\)"):
        Polytope()


@pytest.mark.parametrize("kind", [Polytope, Zonotope])
def test_a_number_bounds_every_axis_of_a_box(kind):
    assert np.array_equal(kind.box(-1, [1, 2]).bounds(), [[-1, -1], [1, 2]])
    assert np.array_equal(kind.box([[0], [1]], 3).bounds(), [[0, 1], [3, 3]])
    assert np.array_equal(kind.box(0, 3).bounds(), [[0], [3]])
    with pytest.raises(DimensionError, match="upper has 2 entries"):
        kind.box([-1], [1, 2])


def test_a_flat_list_is_one_generator():
    assert Zonotope([0, 0], [1, 2]) == Polytope.from_vertices([[-1, -2], [1, 2]])


def test_plainly_empty_sets_print_as_empty(S):
    nothing = Polytope.empty(2)
    for empty in (
        nothing,
        nothing & S,
        nothing + S,
        Polytope([[1, 0], [0, 0]], [1, -1e-3]),
        Polytope(Ae=[[0, 0]], be=[2]),
        Polytope.from_vertices(np.zeros((0, 2))),
        ConstrainedZonotope([0, 0], G, [[0, 0, 0]], [1]),
    ):
        assert repr(empty) == f"{type(empty).__name__}(dim=2, empty)"
        assert empty.is_empty()
    assert "empty" not in repr(S)
    assert repr(Polytope([[0, 0]], [0])) == "Polytope(dim=2, inequalities=1)"


def test_printing_solves_nothing(monkeypatch):
    monkeypatch.delattr("setreach.sets.forms.halfspaces.find_interior")
    assert repr(Polytope([[1, 1], [-1, -1]], [0, -1])) == "Polytope(dim=2, inequalities=2)"
