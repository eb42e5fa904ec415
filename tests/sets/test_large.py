"""Zonotopes with 100 dimensions and 1,000 generators, and the refusal of work that explodes."""

import numpy as np
import pytest

from setreach import DataError, LimitError, MatZonotope, Polytope, Zonotope, limits

rng = np.random.default_rng(0)
CENTER, G, DIRECTIONS = (rng.normal(size=shape) for shape in (100, (100, 1000), (50, 100)))
Z = Zonotope(CENTER, G)
CORNER = G @ np.sign(DIRECTIONS[0] @ G)
SUPPORT = DIRECTIONS @ CENTER + np.abs(DIRECTIONS @ G).sum(axis=1)


def test_sum_map_and_support():
    assert (Z + Z).support(DIRECTIONS) == pytest.approx(2 * SUPPORT)
    assert (DIRECTIONS @ Z).bounds()[1] == pytest.approx(SUPPORT)


def test_membership_along_the_way_to_a_vertex():
    shares = np.array([0, 0.5, 0.999, 1, 1 + 1e-7, 1.001, 3])
    assert np.array_equal(Z.contains(CENTER + np.outer(shares, CORNER)), shares <= 1)


def test_intersection():
    assert (Z & (Z + 2.01 * CORNER)).is_empty()
    lens = Z & (Z + CORNER)
    assert lens.contains(CENTER + np.outer([0.5, -0.1], CORNER)).tolist() == [True, False]
    assert lens.support(DIRECTIONS[0]) == pytest.approx(SUPPORT[0])


@pytest.mark.parametrize("method", ["girard", "tight"])
def test_reductions(method):
    inner, outer = Z.reduce_inner(2), Z.reduce_outer(2, method)
    assert inner.order == outer.order == 2
    assert (inner.support(DIRECTIONS) <= SUPPORT).all()
    assert (outer.support(DIRECTIONS) >= SUPPORT).all()
    assert inner < Z < outer


BOX = Polytope.box(np.zeros(40), np.ones(40))
CLOUD = Polytope.from_vertices(rng.normal(size=(200, 20)))
MATRICES = MatZonotope(np.zeros((5, 6)), rng.normal(size=(60, 5, 6)))
EXPLOSIONS = {
    "zonotope facets": Z[:30].to_polytope,
    "zonotope vertices": Z.vertices,
    "zonotope volume": Z.volume,
    "zonotope difference": lambda: Z - Z,
    "box vertices": BOX.vertices,
    "cloud facets": lambda: CLOUD.A,
    "cloud volume": CLOUD.volume,
    "intersection vertices": (Z & -Z).vertices,
    "intersection volume": (Z & -Z).volume,
    "matrix vertices": MATRICES.vertices,
    "matrix polytope": MATRICES.to_mat_polytope,
}


@pytest.mark.parametrize("work", EXPLOSIONS)
def test_explosions_are_refused(work):
    advice = r"estimated [\d.,e+]+ \w+, past the limit of [\d,]+\. .*limits\(\w+=\.\.\.\), or \w+"
    with pytest.raises(LimitError, match=advice):
        EXPLOSIONS[work]()


def test_limits_change_within_a_block():
    with limits(vertices=7), pytest.raises(LimitError, match="estimated 8 vertices.*limit of 7"):
        Polytope.box([0, 0, 0], [1, 1, 1]).vertices()
    assert len(Polytope.box([0, 0, 0], [1, 1, 1]).vertices()) == 8
    with pytest.raises(DataError, match="choose from .*vertices"):
        limits(corners=1)


def test_repr_solves_nothing(monkeypatch):
    sets = [Z, Z & -Z, BOX, CLOUD, CLOUD + CLOUD, Z[:40] & BOX, MATRICES]
    for solver in ("daqp.solve", "numpy.linalg.svd", "scipy.linalg.lapack.dgesvd"):
        monkeypatch.setattr(solver, None)
    for S in sets:
        assert repr(S).startswith(f"{type(S).__name__}(")
