"""The laws of the algebra, on operands that are degenerate more often than not."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from setreach import Polytope
from tests.sets import comparison
from tests.sets.comparison import BINARY, UNARY, check
from tests.sets.operands import DISGUISES, KINDS, SHAPES, Coordinates, draw, exists

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
SOLID = ("full", "flat", "point")


@st.composite
def twins(pick, *shapes, kinds=KINDS, most_dimensions=3):
    """A generator of random numbers, and one twin for each list of shapes."""
    rng = np.random.default_rng(pick(st.integers(0, 2**32)))
    disguise = DISGUISES[pick(st.sampled_from(list(DISGUISES)))]
    coordinates = Coordinates.draw(rng, pick(st.integers(1, most_dimensions)), **disguise)
    options = ([(k, s) for k in kinds for s in allowed if exists(k, s)] for allowed in shapes)
    return rng, *(draw(rng, *pick(st.sampled_from(each)), coordinates) for each in options)


@seeded
@given(twins((*SOLID, "unbounded"), (*SOLID, "unbounded")))
def test_support_adds(drawn):
    rng, S, T = drawn
    whole = rng.integers(-3, 4, (6, S.set.dim))
    expected = [float(S.exact.support(d) + T.exact.support(d)) for d in whole.tolist()]
    directions = whole @ S.coordinates.inverse
    found = (S.set + T.set).support(directions) - 2 * directions @ S.coordinates.shift
    assert found == pytest.approx(expected, abs=comparison.ACCURACY)


@seeded
@given(twins(SHAPES, SOLID))
def test_difference_and_then_sum_stays_inside(drawn):
    _, (S, *_), (T, *_) = drawn
    assert (S - T) + T <= S


@seeded
@given(twins(SHAPES, SOLID))
def test_difference_undoes_sum(drawn):
    _, (S, *_), (T, *_) = drawn
    assert (S + T) - T == S


@seeded
@given(twins(SHAPES, SHAPES))
def test_intersection_and_hull_bracket(drawn):
    _, (S, *_), (T, *_) = drawn
    assert S & T <= S <= S.convex_hull(T)


@seeded
@given(twins(SHAPES, most_dimensions=4))
def test_halfspaces_and_vertices_round_trip(drawn):
    rng, S = drawn
    rows = Polytope.from_vertices(*S.set.to_polytope().vertices_and_rays()).minimal()
    back = Polytope(rows.A, rows.b, rows.Ae, rows.be)
    check(S._replace(set=back), rng, [comparison.check_vertices, comparison.check_facets])


@seeded
@given(twins(SOLID))
def test_zonotopes_bracket_a_polytope(drawn):
    _, (S, exact, coordinates) = drawn
    inner, outer = S.to_polytope().inner_zonotope(), S.to_polytope().outer_zonotope()
    comparison.assert_inside(coordinates.back(inner.vertices()), exact)
    assert outer.contains(coordinates.points(exact.V)).all()
    assert inner <= S <= outer
    assert inner.is_full_dim() == outer.is_full_dim() == (not exact.equalities)


@seeded
@given(twins(SOLID, kinds=["zonotope"], most_dimensions=4), st.sampled_from([1, 1.25, 1.5]))
def test_reductions_bracket_a_zonotope(drawn, order):
    _, (Z, exact, coordinates) = drawn
    inner = Z.reduce_inner(order)
    comparison.assert_inside(coordinates.back(inner.vertices()), exact)
    for outer in (Z.reduce_outer(order), Z.reduce_outer(order, "tight")):
        assert outer.contains(coordinates.points(exact.V)).all()
        assert max(inner.order, outer.order) <= order


@seeded
@given(
    twins(SHAPES, most_dimensions=2),
    st.lists(st.sampled_from(["+", "-", "&", "hull", "scale", "project"]), min_size=2, max_size=4),
)
def test_chains(drawn, operations):
    rng, S = drawn
    for operation in operations:
        if operation in UNARY:
            S = UNARY[operation](S, rng, None)
        else:
            S = BINARY[operation](S, draw(rng, rng.choice(KINDS), rng.choice(SOLID), S.coordinates))
    check(S, rng)
