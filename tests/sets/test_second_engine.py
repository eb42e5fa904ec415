"""cddlib against exact answers and against the default engine."""

import sys

import numpy as np
import pytest

from setreach import Polytope, SolverError
from setreach.numerics import cdd, hull
from tests.sets import comparison
from tests.sets.operands import DISGUISES, KINDS, Coordinates, draw

needs_cdd = pytest.mark.skipif(not cdd.is_installed(), reason="the extra cdd (pypoman) is absent")
CUBE = np.indices((3, 3, 3)).reshape(3, -1).T - 1.0


@needs_cdd
@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("kind", KINDS)
def test_engines_agree(kind, disguise):
    rng = np.random.default_rng(len(kind + disguise))
    for shape, dim in (("full", rng.integers(1, 5)), ("flat", 3), ("point", 2)):
        S, exact, coordinates = draw(
            rng, kind, shape, Coordinates.draw(rng, dim, **DISGUISES[disguise])
        )
        corners, rows = S.vertices(engine="cdd"), S.to_polytope(engine="cdd")
        assert (len(corners), len(rows.b)) == (len(exact.V), len(exact.facets))
        comparison.check_vertices(Polytope.from_vertices(corners), exact, coordinates, rng)
        comparison.check_support(rows, exact, coordinates, rng)
        assert S.project(slice(2), engine="cdd") == S[:2]


@needs_cdd
def test_a_lost_facet_is_noticed_and_found_exactly(monkeypatch):
    import pypoman

    convert = pypoman.compute_polytope_halfspaces
    lossy = lambda points: (convert(points)[0][1:], None)  # noqa: E731
    monkeypatch.setattr(pypoman, "compute_polytope_halfspaces", lossy)
    assert len(Polytope.from_vertices(CUBE).to_polytope(engine="cdd").b) == 6
    monkeypatch.setattr(cdd, "_exact_normals", lambda points: lossy(list(points))[0])
    with pytest.raises(SolverError, match="lost facets"):
        Polytope.from_vertices(CUBE).to_polytope(engine="cdd")


@needs_cdd
def test_cdd_takes_over_when_qhull_gives_up(monkeypatch):
    monkeypatch.setattr(hull, "_qhull", lambda *arguments: None)
    cube = Polytope.from_vertices(CUBE)
    assert len(cube.b) == 6
    assert np.abs(cube.vertices()) == pytest.approx(np.ones((8, 3)))
    assert np.abs(Polytope(CUBE, np.abs(CUBE).sum(axis=1)).vertices()) == pytest.approx(
        np.ones((8, 3))
    )


def test_without_pypoman_the_message_says_how_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypoman", None)
    monkeypatch.setattr(cdd, "is_installed", lambda: False)
    assert len(Polytope.from_vertices(CUBE).vertices()) == 8
    with pytest.raises(ImportError, match=r"libcdd-dev.*\[cdd\]"):
        Polytope.from_vertices(CUBE).vertices(engine="cdd")
    monkeypatch.setattr(hull, "_qhull", lambda *arguments: None)
    with pytest.raises(SolverError, match=r"Qhull gave up.*libcdd-dev"):
        Polytope.from_vertices(CUBE).vertices()
