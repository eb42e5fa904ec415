"""Random chains of set operations, each run in unit scale and in random units.

Both runs are held against exact arithmetic, and so against each other. The suite runs a few hundred
chains; ``python -m tests.sets.chains 0 20000`` runs the seeds from 0 to 20,000.
"""

import sys
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import numpy as np

from setreach.sets import operations
from setreach.sets.forms import Halfspaces
from tests.seeds import run_seeds
from tests.sets.comparison import BINARY, CHECKS, UNARY, check, check_predicates, check_support
from tests.sets.operands import KINDS, SHAPES, Coordinates, draw, exists

DECADES = 6
OPERANDS = [(kind, shape) for kind in KINDS for shape in SHAPES if exists(kind, shape)]
# Empty sets and points end most of what is interesting in a chain, so they are drawn less often.
ODDS = np.array([{"empty": 1, "point": 2, "unbounded": 12}.get(s, 6) for _, s in OPERANDS])
MOST_DIMENSIONS, MOST_VERTICES = 4, 40


@contextmanager
def implicit_routes():
    """Make small sets take the routes that are otherwise chosen for sets with very many facets."""

    def is_listed(form):
        return isinstance(form, Halfspaces)

    with (
        patch.object(operations, "_few_vertices", lambda *sets: False),
        patch.object(operations, "has_few_facets", is_listed),
    ):
        yield


def run_chain(seed, decades):
    """The chain of this seed, with each axis rescaled by up to 10^decades either way."""
    with implicit_routes() if seed % 3 == 2 else nullcontext():
        _run_chain(seed, decades)


def _run_chain(seed, decades):
    rng, units_rng = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])

    def units(dim):
        # Half the chains take the extremes, where the ratios are largest.
        exponents = units_rng.uniform(-1, 1, dim)
        exponents = np.sign(exponents) if seed % 2 else exponents
        factors = 10.0 ** (decades * exponents)
        return Coordinates(np.diag(factors), np.zeros(dim))

    def operand(coordinates):
        return draw(rng, *OPERANDS[rng.choice(len(OPERANDS), p=ODDS / ODDS.sum())], coordinates)

    S = operand(units(rng.choice([1, 2, 2, 2, 3, 3, 3, 4])))
    for _ in range(rng.integers(0, 4)):
        name, dim = rng.choice([*BINARY, *UNARY, "<="]), S.set.dim
        if len(S.exact.V) > MOST_VERTICES or (name == "*" and dim == MOST_DIMENSIONS):
            break
        if name in UNARY:
            S = UNARY[name](S, rng, units(rng.integers(1, MOST_DIMENSIONS + 1)))
            continue
        T = operand(
            units(rng.integers(1, MOST_DIMENSIONS - dim + 1)) if name == "*" else S.coordinates
        )
        first, second = (S, T) if rng.random() < 0.5 else (T, S)
        if name == "<=":
            assert (first.set <= second.set) == (first.exact <= second.exact)
        else:
            S = BINARY[name](first, second)
    others = rng.choice(np.arange(2, len(CHECKS)), 3, replace=False)
    check(S, rng, [check_predicates, check_support, check_bounds, *(CHECKS[i] for i in others)])


def check_bounds(S, exact, coordinates, rng):
    axes = np.eye(S.dim, dtype=int)
    expected = [[-exact.support(-e) for e in axes], [exact.support(e) for e in axes]]
    found = np.array(S.bounds()) / np.diagonal(coordinates.matrix)
    np.testing.assert_allclose(found, np.array(expected, float), rtol=0, atol=1e-6)


def run_in_both_units(seed):
    run_chain(seed, 0)
    run_chain(seed, DECADES)


if __name__ == "__main__":
    sys.exit(run_seeds(run_in_both_units, *map(int, sys.argv[1:])) > 0)
