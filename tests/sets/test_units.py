"""A change of units rescales every answer, and changes nothing else."""

import numpy as np
import pytest

from setreach import Polytope, Zonotope, load_matlab
from tests.sets.chains import DECADES, implicit_routes, run_chain

INF = np.inf


@pytest.mark.parametrize("first", range(0, 200, 25))
def test_chains_of_operations(first):
    for seed in range(first, first + 25):
        run_chain(seed, DECADES)


def in_units(P, units):
    return Polytope(P.A / units, P.b, P.Ae / units, P.be)


def some_units(dim):
    rng = np.random.default_rng(dim)
    return [np.ones(dim), *10 ** rng.uniform(-6, 6, (4, dim)), *rng.choice([1e-6, 1e6], (4, dim))]


@pytest.mark.parametrize(
    ("P", "lower", "upper", "is_full"),
    [
        (Polytope([[-1e4, -3e-6], [3e4, -3e-6]], [4, 4]), [-INF, -4 / 3e-6], [INF, INF], True),
        (
            Polytope([[2e3, 1e-6], [-3e3, -1e-6]], [3, 3], [[2e3, 1e-6]], [0]),
            [-0.003, -INF],
            [INF, 6e6],
            False,
        ),
        (
            Polytope(
                [
                    [-1, 0, 0, 0],
                    [1, 0, 0, 0],
                    [1, 0, -1e6, 0],
                    [0, 1, -0.25, 0],
                    [0, -1, 2e-10, 0],
                    [0, 1, 0, 0],
                ],
                [0, 1e6, 0, 0, 0, 2.5e5],
            ),
            [0, 0, 0, -INF],
            [1e6, 2.5e5, 1.25e15, INF],
            True,
        ),
    ],
)
def test_badly_scaled_rows(P, lower, upper, is_full):
    ends = np.abs([lower, upper])
    allowed = 1e-9 * ends.max(axis=0, where=ends < INF, initial=0)
    for units in some_units(P.dim):
        entries = np.abs(P.A / units)
        if (entries < 1e-14 * entries.max(axis=1, keepdims=True))[entries > 0].any():
            continue  # these rows are so uneven already that such units make round-off of an entry
        S = in_units(P, units)
        assert S.is_full_dim() == is_full
        # Entry by entry, since NumPy 1 cannot take an array as atol beside infinite values.
        assert np.vectorize(np.isclose)(S.bounds() / units, [lower, upper], 0, allowed).all()


def test_hull_with_a_remote_corner():
    corners = np.array([[0, 2], [0, -2], [3, -2], [3, 3e8]])
    for units in some_units(2):
        found = Polytope.from_vertices(corners * units).vertices() / units
        assert np.allclose(sorted(found.tolist()), sorted(corners.tolist()))


def test_big_m_polyhedron_from_mpt3(shared_data):
    pytest.importorskip("matio", reason="mat-io is absent")
    P = load_matlab(shared_data / "matlab" / "mpt3_unbounded_17d.mat")["P"]
    for units in some_units(17):
        lower, upper = in_units(P, units).bounds() / units
        assert lower[:4] == pytest.approx([-1] * 4) and upper[:4] == pytest.approx([1] * 4)


@pytest.mark.parametrize("seed", [101, 188, 192, 286, 363, 454, 694])
def test_implicit_sets_keep_their_rays_where_an_axis_has_no_size(seed):
    with implicit_routes():
        run_chain(seed, 0)
        run_chain(seed, DECADES)


APPROXIMATIONS = {
    "girard": lambda Z, P: Z.reduce_outer(2),
    "tight": lambda Z, P: Z.reduce_outer(1.5, "tight"),
    "reduce_inner": lambda Z, P: Z.reduce_inner(1.5),
    "inner_zonotope": lambda Z, P: P.inner_zonotope(),
    "outer_zonotope": lambda Z, P: P.outer_zonotope(),
}


@pytest.mark.parametrize("name", APPROXIMATIONS)
def test_approximations_are_the_same_in_any_units(name):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        dim = 2 + seed % 3
        units, directions = 10 ** rng.uniform(-6, 6, dim), rng.normal(size=(20, dim))
        Z = Zonotope(rng.normal(size=dim), rng.normal(size=(dim, 9)))
        P = Polytope.from_vertices(rng.normal(size=(8, dim)))
        P = Polytope(P.A, P.b) if seed % 2 else P
        plain = APPROXIMATIONS[name](Z, P)
        scaled = APPROXIMATIONS[name](np.diag(units) @ Z, np.diag(units) @ P)
        assert scaled.support(directions / units) == pytest.approx(
            plain.support(directions), abs=1e-3
        )


@pytest.mark.parametrize("slope", [1e-9, 1e-15, 1e-30])
@pytest.mark.parametrize("kind", ["halfspaces", "vertices", "zonotope"])
def test_a_faint_slope_of_a_slab_does_not_blur_the_set_that_cuts_it(slope, kind):
    slab = (Polytope.box([0], [20]) - [10.0]).preimage([[slope, 1]])
    square = (Zonotope if kind == "zonotope" else Polytope).box([-1, -1], [1, 1])
    square = Polytope.from_vertices(square.vertices()) if kind == "vertices" else square
    for cut in (slab & square, square & slab):
        assert cut.is_full_dim() and cut.volume() == pytest.approx(4)
        assert [1.00001, 0] not in cut
    assert (slab & Polytope.box([-1, 10], [1, 11])).bounds()[0][1] == pytest.approx(10)
    assert (slab & Polytope.box([-1, 10.001], [1, 11])).is_empty()


@pytest.mark.parametrize("seed", [4652, 5070, 5208, 8471, 9545, 16832, 17295, 17630])
def test_sets_without_a_size_are_right_to_round_off(seed):
    run_chain(seed, 0)
    run_chain(seed, DECADES)


@pytest.mark.parametrize("shape", ["simplex", "cube", "ordered"])
@pytest.mark.parametrize("noise", [1e-16, 1e-12])
def test_zeros_that_carry_roundoff_do_not_change_a_polytope(shape, noise):
    rng = np.random.default_rng(0)
    for _ in range(40):
        axes = np.eye(rng.integers(2, 7))
        through_origin, far = {
            "simplex": (-axes, axes.sum(axis=0, keepdims=True)),
            "cube": (-axes, axes),
            "ordered": (np.vstack([-axes[0], axes[:-1] - axes[1:]]), axes[-1:]),
        }[shape]
        rows = np.block([[through_origin, 0 * axes[:, :1]], [far, np.ones((len(far), 1))]])
        rows += noise * rng.normal(size=rows.shape) * (rng.random(rows.shape) < 0.5)
        units = 10 ** rng.uniform(-3, 3, len(axes))
        P = Polytope(rows[:, :-1] / units, rows[:, -1])
        lower, upper = np.array(P.bounds()) / units
        assert P.is_full_dim() and np.abs([lower, upper - 1]).max() < 1e-9
