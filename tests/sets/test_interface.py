"""Errors that say what to do instead, and sets that nothing can change."""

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
        (lambda S: S | S, TypeError, "convex_hull"),
        (lambda S: S & [0, 0], TypeError, "from_vertices"),
        (lambda S: S / [1, 2], TypeError, "takes a number"),
        (lambda S: S / 0, DataError, "divided by zero"),
        (lambda S: S + np.ones(3), DimensionError, "length 2"),
        (lambda S: np.ones((2, 3)) @ S, DimensionError, "transpose"),
        (lambda S: [[1, 2], [3]] @ S, DimensionError, "ragged"),
        (lambda S: S.contains(np.ones((2, 5))), DimensionError, "points are rows"),
        (lambda S: S.preimage(np.ones((3, 3))), DimensionError, r"needs \(2, any\)"),
        (lambda S: S[2], DimensionError, "count from 0"),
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
        copy = pickle.loads(pickle.dumps(original))
        assert type(copy) is type(original)
        assert all(map(np.array_equal, public_arrays(copy), expected))
        assert not any(array.flags.writeable for array in expected + public_arrays(copy))
        with pytest.raises(AttributeError):
            copy.dim = 3
