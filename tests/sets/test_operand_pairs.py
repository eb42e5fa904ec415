"""Every operation on every pair of kinds and shapes, against exact arithmetic."""

import itertools
import zlib

import numpy as np
import pytest

from setreach import ConstrainedZonotope, Polytope, Zonotope
from setreach.sets import operations
from setreach.sets.forms import Halfspaces
from tests.sets.comparison import BINARY, CHECKS, UNARY, check, check_predicates, check_support
from tests.sets.operands import DISGUISES, KINDS, SHAPES, Coordinates, draw, exists

OPERANDS = [pair for pair in itertools.product(KINDS, SHAPES) if exists(*pair)]


def seeded(*names):
    return np.random.default_rng(zlib.crc32(repr(names).encode()))


def some_checks(rng):
    return [check_predicates, check_support, CHECKS[rng.integers(2, len(CHECKS))]]


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("kind", KINDS)
def test_queries(kind, disguise):
    for shape in (shape for shape in SHAPES if exists(kind, shape)):
        rng = seeded(kind, shape, disguise)
        coordinates = Coordinates.draw(rng, rng.integers(1, 5), **DISGUISES[disguise])
        check(draw(rng, kind, shape, coordinates), rng)


@pytest.mark.parametrize("first", OPERANDS, ids="-".join)
@pytest.mark.parametrize("operation", [*BINARY, "<="])
def test_pairs(operation, first):
    for second in OPERANDS:
        rng = seeded(operation, first, second)
        dim = rng.choice([1, 2] if operation == "*" else [1, 2, 2, 2, 3])
        coordinates = Coordinates.draw(rng, dim, **DISGUISES[rng.choice(list(DISGUISES))])
        S, T = draw(rng, *first, coordinates), draw(rng, *second, coordinates)
        if operation == "<=":
            assert (S.set <= T.set) == (S.exact <= T.exact), second
        else:
            check(BINARY[operation](S, T), rng, some_checks(rng))


@pytest.mark.parametrize("operand", OPERANDS, ids="-".join)
@pytest.mark.parametrize("operation", UNARY)
def test_maps(operation, operand):
    rng = seeded(operation, operand)
    for disguise in rng.choice(list(DISGUISES), 3, replace=False):
        own, other = (
            Coordinates.draw(rng, n, **DISGUISES[disguise]) for n in rng.integers(1, 4, 2)
        )
        check(UNARY[operation](draw(rng, *operand, own), rng, other), rng, some_checks(rng))


@pytest.mark.parametrize("operation", BINARY)
@pytest.mark.parametrize("shape", SHAPES)
def test_implicit_results(shape, operation, monkeypatch):
    """Large polytopes take these paths; small ones are sent there so that they can be checked."""
    monkeypatch.setattr(operations, "_few_vertices", lambda *forms: False)
    monkeypatch.setattr(operations, "has_few_facets", lambda form: isinstance(form, Halfspaces))
    for kind, disguise in zip(KINDS[:3], ("far", "rotated", "huge"), strict=True):
        rng = seeded(shape, operation, kind)
        coordinates = Coordinates.draw(rng, 2 if operation == "*" else 3, **DISGUISES[disguise])
        S, T = draw(rng, kind, shape, coordinates), draw(rng, "vertices", "flat", coordinates)
        check(BINARY[operation](S, T), rng)


Z = Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]])
C = ConstrainedZonotope([0, 0], [[1, 0, 1], [0, 1, 1]], [[1, 1, -1]], [0.5])
P = Polytope.box([-1, -1], [1, 1])


@pytest.mark.parametrize(("S", "T"), list(itertools.product([Z, C, P], repeat=2)))
def test_result_is_the_simplest_class(S, T):
    order = [Zonotope, ConstrainedZonotope, Polytope]
    general = max(type(S), type(T), key=order.index)
    constrained = max(general, ConstrainedZonotope, key=order.index)
    assert type(S + T) is type(S * T) is general
    assert type(S & T) is type(S.convex_hull(T)) is constrained
    assert type(S - T) is type(S.preimage([[1, 1], [1, 1]])) is Polytope
    for result in (S + np.ones(2), -S, S / 2, S[0], np.ones((3, 2)) @ S, S.preimage(2 * np.eye(2))):
        assert type(result) is type(S)
