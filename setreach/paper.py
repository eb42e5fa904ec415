"""The paper of Attar and Lucia (2023), in its own notation and order.

This module is for reading beside the paper. It uses only the public set operators: ``+`` is ⊕,
``-`` is ⊖, ``&`` is ∩, ``*`` is the Cartesian product, ``<=`` is ⊆, and ``S[:n]`` is Proj_x(S).
Numbers in brackets are the paper's equations. Like the paper, it lists every vertex model, so it
suits short logs of small plants. `setreach.SetTheoreticMPC` gives the same results without that.

Example:
    The paper's plant (35), learnt from five samples, and steered from the paper's first state:

    >>> import numpy as np
    >>> from setreach import LinearSystem, Polytope, Zonotope, paper
    >>> X, U = Polytope.box([-10, -10], [10, 10]), Polytope.box([-3], [3])
    >>> W = Zonotope([0, 0], 0.005 * np.eye(2))
    >>> plant = LinearSystem([[0.7969, -0.2247], [0.1798, 0.9767]], [[0.1271], [0.0132]], W)
    >>> data = plant.collect(X, U, trajectories=5, steps=1, rng=0)
    >>> V_AB = paper.lemma_2(data, W).vertices()
    >>> T_0 = Zonotope([0, 0], [[0.105894, -0.0106], [-0.106, -0.106]])
    >>> G = [[-2, -2, 3.7], [0.5, 1, -4.5], [5.5, -0.1, 1]]
    >>> controller = paper.Algorithm1(V_AB, T_0, X, U, W, N=20, G=G)
    >>> controller([-2, 1.1]) in U
    True
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from ._value import Value
from .errors import DataError, DimensionError, InfeasibleError, OutsideDomainError, SolverError
from .matrix_sets import MatZonotope
from .numerics.arguments import as_array, as_count, as_matrix, as_vector
from .numerics.arrays import Array, Indices
from .numerics.tolerance import RELATIVE
from .runtime.limits import require
from .sets import ConvexSet, Polytope, Zonotope
from .systems.trajectory import Trajectory, as_trajectories, stack_transitions

__all__ = [  # noqa: RUF022 (the reference shows them in this order, which is the paper's)
    "lemma_1",
    "data_matrices",
    "lemma_2",
    "model_based_rosc_set",
    "augmented_rosc_set",
    "rosc_set",
    "lemma_3",
    "Algorithm1",
]


# Section II: preliminaries


def lemma_1(Z: Zonotope) -> Polytope:
    """Lemma 1, equation (4): the half-spaces of a zonotope (Althoff, 2015).

    Args:
        Z: The zonotope Z(c, G), with p generators in n dimensions.

    Returns:
        The same set as {x : C x <= d}, with two rows for each choice of n - 1 generators.

    Raises:
        DataError: If Z is flat, because the lemma's rows then do not bound it.

    Example:
        >>> from setreach import Zonotope, paper
        >>> hexagon = Zonotope([1, 0], [[1, 0, 1], [0, 1, 1]])
        >>> len(paper.lemma_1(hexagon).b), paper.lemma_1(hexagon) == hexagon
        (6, True)
    """
    c, G = _center_and_generators(Z, "Z")
    if not Z.is_full_dim():
        raise DataError("Lemma 1 needs generators that span the space: use Z.to_polytope().")
    n, p = G.shape
    G_I = G[:, _column_choices(p, n)].swapaxes(0, 1)  # one n × (n - 1) matrix for each choice I
    CP = np.column_stack([(-1) ** j * np.linalg.det(np.delete(G_I, j, 1)) for j in range(n)])
    CP = CP[CP.any(axis=1)]  # Dependent generators span no facet, and (4) would divide by zero.
    C_bar = CP / np.linalg.norm(CP, axis=1, keepdims=True)
    delta_d = np.abs(C_bar @ G).sum(axis=1)
    C = np.vstack([C_bar, -C_bar])
    d = np.concatenate([C_bar @ c + delta_d, -C_bar @ c + delta_d])
    return Polytope(C, d)


def data_matrices(data: Trajectory | Iterable[Trajectory]) -> tuple[Array, Array, Array]:
    """Equations (14) to (17): the data matrices, checked against the rank condition.

    Args:
        data: The input-state trajectories (13).

    Returns:
        X₋, U₋ and X₊. As in the paper, each sample is a column.

    Raises:
        DataError: If the rank condition (14) fails.

    Example:
        >>> from setreach import Trajectory, paper
        >>> paper.data_matrices(Trajectory([0, 1, 3], [1, 2]))
        (array([[0., 1.]]), array([[1., 2.]]), array([[1., 3.]]))
    """
    X_minus, U_minus, X_plus = (rows.T for rows in stack_transitions(as_trajectories(data)))
    D = np.vstack([X_minus, U_minus])
    if D.shape[1] < len(D) or np.linalg.matrix_rank(D / _row_sizes(D)) < len(D):  # (14)
        raise DataError(
            f"The rank condition (14) fails: [X-; U-] needs rank {len(D)}. Record more samples, "
            "with inputs that vary at random."
        )
    return X_minus, U_minus, X_plus


# Section III-A: the models that are consistent with the data


def lemma_2(data: Trajectory | Iterable[Trajectory], Z_w: Zonotope) -> MatZonotope:
    """Lemma 2, equations (18) and (19): a matrix zonotope of models (Alanwar et al., 2021).

    Args:
        data: The input-state trajectories (13).
        Z_w: The zonotope (11). That it holds every disturbance is assumed, and not checked.

    Returns:
        M_AB, which holds every [A B] that explains the data. Its ``vertices()`` are V_AB.

    Raises:
        DataError: If the rank condition (14) fails.

    Example:
        >>> from setreach import Trajectory, Zonotope, paper
        >>> data = Trajectory([0, 1.05, 2.5], [1, 2])
        >>> [[0.5, 1]] in paper.lemma_2(data, Zonotope([0], [[0.1]]))
        True
    """
    X_minus, U_minus, X_plus = data_matrices(data)
    n, T = X_plus.shape
    c_w, G_w = _center_and_generators(Z_w, "Z_w", n)
    require("entries", G_w.size * T**2, "Equation (18)", "use DataDrivenSystem")
    # Each matrix has one column for each of the T samples, where the paper prints n + m.
    C_w = np.tile(c_w[:, None], T)
    M_w = MatZonotope(C_w, [np.outer(g, e_j) for g in G_w.T for e_j in np.eye(T)])  # (18)
    # All q T generators are kept, although the sum in (19) is printed with only T terms.
    return (X_plus - M_w) @ _right_inverse(np.vstack([X_minus, U_minus]))  # (19)


# Section III-B: robust one-step controllable (ROSC) sets


def model_based_rosc_set(
    A: ArrayLike, B: ArrayLike, T: ConvexSet, X: ConvexSet, U: ConvexSet, W: ConvexSet
) -> ConvexSet:
    """Equation (20): the ROSC set (8) of a known model (Borrelli et al., 2017).

    Args:
        A: The state matrix of the plant (6).
        B: Its input matrix.
        T: The target T^(j-1).
        X: The state constraints (7).
        U: The input constraints.
        W: The disturbances.

    Returns:
        T^j, the states in X that some input in U leads into T under every disturbance.

    Example:
        >>> from setreach import Polytope, paper
        >>> I = Polytope.box([-1], [1])
        >>> paper.model_based_rosc_set([[2]], [[1]], 2 * I, 9 * I, I, I / 2).bounds()
        (array([-1.25]), array([1.25]))
    """
    _check_sets(T, X, U, W)
    A, B = as_matrix(A, "A", T.dim, T.dim), as_matrix(B, "B", T.dim, U.dim)
    # The paper writes a set times A for the pre-image {x : A x in the set}.
    return ((T - W) + (-B @ U)).preimage(A) & X  # (20)


# Equations (21) and (22) intersect the sets (20) of all models. That is unsound: each model may
# then use an input of its own, but the controller does not know which model is true. The set (25)
# in the proof of Proposition 1 asks for one input that suits all models, and (28) computes it.


# Section III-C: augmented ROSC sets


def augmented_rosc_set(
    V_AB: ArrayLike, T: ConvexSet, X: ConvexSet, U: ConvexSet, W: ConvexSet
) -> Polytope:
    """Equations (28) to (30): the augmented ROSC set. For one model it is equation (27).

    Args:
        V_AB: The vertex models [A_i B_i], in an array of shape (n_v, n, n + m).
        T: The target T^(j-1).
        X: The state constraints (12).
        U: The input constraints.
        W: The disturbances.

    Returns:
        Ξ^j_AB, the pairs (x, u) in X × U that lead into T under every model and disturbance.

    Example:
        >>> from setreach import Polytope, paper
        >>> I = Polytope.box([-1], [1])
        >>> Xi = paper.augmented_rosc_set([[[1, 1]], [[2, 1]]], 2 * I, 9 * I, I, I / 2)
        >>> [1, -1] in Xi, [1, 0] in Xi
        (True, False)
    """
    _check_sets(T, X, U, W)
    H_T, h_T = _half_spaces(T)
    V_AB = _vertex_models(V_AB, X.dim, U.dim, len(H_T))
    h_tilde = h_T - W.support(H_T)  # (30): the least h - H w over all w in W
    H_AB = H_T @ V_AB  # [H_T A_i, H_T B_i] for each model i: the middle rows of (29)
    leads_into_T = Polytope(H_AB.reshape(-1, X.dim + U.dim), np.tile(h_tilde, len(V_AB)))
    # The first and last rows of (29) are the same for all models: they say that z is in X × U.
    return (leads_into_T & (X * U)).to_polytope()  # (28)


def rosc_set(V_AB: ArrayLike, T: ConvexSet, X: ConvexSet, U: ConvexSet, W: ConvexSet) -> Polytope:
    """Equation (28), second line: the data-driven ROSC set (25), as a projection.

    Args:
        V_AB: The vertex models [A_i B_i], in an array of shape (n_v, n, n + m).
        T: The target T^(j-1).
        X: The state constraints (12).
        U: The input constraints.
        W: The disturbances.

    Returns:
        T^j, the states in X that one input in U leads into T under every model and disturbance.

    Example:
        >>> from setreach import Polytope, paper
        >>> I = Polytope.box([-1], [1])
        >>> paper.rosc_set([[[1, 1]], [[2, 1]]], 2 * I, 9 * I, I, I / 2) == 1.25 * I
        True
    """
    return augmented_rosc_set(V_AB, T, X, U, W)[: X.dim]


def lemma_3(Xi: Polytope, G: ArrayLike, d: ArrayLike | None = None) -> Zonotope:
    """Lemma 3, equation (31): In_z(Ξ), a zonotope inside a polytope (Yang and Ozay, 2022).

    Args:
        Xi: The polytope {z : H z <= h}.
        G: The template, whose columns are the directions of the generators.
        d: A weight for each column. By default it is the column's length, as in the authors' code.

    Returns:
        Z(c, G diag(β)), where c and β >= 0 maximise Σ d_l log β_l subject to H c + abs(H G) β <= h.

    Raises:
        InfeasibleError: If the polytope is empty.

    Example:
        >>> from setreach import Polytope, paper
        >>> triangle = Polytope.from_vertices([[0, 0], [2, 0], [0, 2]])
        >>> round(paper.lemma_3(triangle, [[1, 0], [0, 1]]).volume(), 6)
        1.0
    """
    # The paper also asks for β <= 1. The authors' code does not, and the result is inside without.
    Z = Xi.to_polytope().inner_zonotope(G, weights=d)  # (31)
    # The best centre is often not unique. We prefer the origin, or the sets would drift with j.
    centered = Zonotope(np.zeros(Z.dim), Z.generators)
    return centered if centered <= Xi else Z


# Section III-D: the controller


class Algorithm1(Value):
    """Algorithm 1: data-driven set-theoretic MPC. Building it is offline, and calling it online.

    The cost is J(x, u) = u'u / 2, as in the paper's example. With one model and no template, this
    is the model-based controller (9) and (10) of Angeli et al. (2008). Like the paper, it keeps no
    margin against round-off, so on the very edge of a set its guarantee holds only within the
    tolerance.

    Args:
        V_AB: The vertex models [A_i B_i], in an array of shape (n_v, n, n + m).
        T_0: The terminal set.
        X: The state constraints (12).
        U: The input constraints.
        W: The disturbances.
        N: The number of ROSC sets.
        G: The template of Lemma 3. With None, the exact polytopes (28) replace the zonotopes (32).
        d: The weights of Lemma 3.
        K: The gain of the terminal law u = -K x. With None, the terminal law is (34).

    Raises:
        InfeasibleError: If a ROSC set is empty, or the terminal law cannot hold the state.

    Example:
        >>> from setreach import Polytope, paper
        >>> I = Polytope.box([-1], [1])
        >>> controller = paper.Algorithm1([[[1, 1]]], I / 2, 9 * I, I, I / 10, N=3, G=None, K=[[1]])
        >>> controller.index([2]), controller([2]).round(6)
        (2, array([-0.7]))
    """

    T: tuple[ConvexSet, ...]
    """The ROSC sets T^0, ..., T^N."""
    Xi: tuple[ConvexSet, ...]
    """The augmented sets Ξ^0, ..., Ξ^N. The paper has no Ξ^0, so that one is empty."""
    terminal_index: int
    """The index of the set that the state ends up in."""
    K: Array | None
    """The terminal gain, if one was given."""

    def __init__(
        self,
        V_AB: ArrayLike,
        T_0: ConvexSet,
        X: ConvexSet,
        U: ConvexSet,
        W: ConvexSet,
        N: int,
        G: ArrayLike | None,
        *,
        d: ArrayLike | None = None,
        K: ArrayLike | None = None,
    ) -> None:
        _check_sets(T_0, X, U, W)
        n, m, N = X.dim, U.dim, as_count(N, "N", 1)
        T: list[ConvexSet] = [T_0]  # Offline line 1
        Xi: list[ConvexSet] = [Polytope.empty(n + m)]
        for j in range(1, N + 1):  # Offline line 2, which is equation (32)
            Xi_AB = augmented_rosc_set(V_AB, T[j - 1], X, U, W)
            if Xi_AB.is_empty():
                raise InfeasibleError(f"T^{j} is empty: take a larger T_0, more data or another G.")
            Xi.append(Xi_AB if G is None else lemma_3(Xi_AB, G, d))
            T.append(Xi[j][:n])

        # The paper takes it as given that the terminal law holds the state. Here that is checked.
        if K is None:
            # Remark 6 needs T^0 ⊆ T^1. Like the paper's example, we take the first pair that nests.
            terminal = next((j for j in range(N) if T[j] <= T[j + 1]), None)
        else:
            K = as_matrix(K, "K", m, n)
            pairs = np.vstack([np.eye(n), -K]) @ T_0  # all (x, -K x) with x in T^0
            terminal = 0 if pairs <= augmented_rosc_set(V_AB, T_0, X, U, W) else None
        if terminal is None:
            raise _cannot_hold(K)
        self._assign(T=tuple(T), Xi=tuple(Xi), terminal_index=terminal, K=K)

    def __repr__(self) -> str:
        return f"Algorithm1(N={len(self.T) - 1}, terminal_index={self.terminal_index})"

    def index(self, x: ArrayLike) -> int:
        """Online line 1: the set membership index.

        Args:
            x: The state x_k.

        Returns:
            j_k, the smallest j from `terminal_index` on with x in T^j.

        Raises:
            OutsideDomainError: If there is no such j.
        """
        for j in range(self.terminal_index, len(self.T)):
            if x in self.T[j]:
                return j
        raise OutsideDomainError("The state lies in none of the sets T^j: take a larger N.")

    def __call__(self, x: ArrayLike) -> Array:
        """Online lines 1 to 4: the input.

        Args:
            x: The state x_k.

        Returns:
            The input u_k.

        Raises:
            OutsideDomainError: If the state lies in none of the sets.
        """
        x = as_vector(x, "x", self.T[0].dim)
        j = self.index(x)  # Online line 1
        if j == self.terminal_index:  # Online line 2, or equation (34) if there is no gain
            return _cheapest_input(x, self.Xi[j + 1]) if self.K is None else -self.K @ x
        return _cheapest_input(x, self.Xi[j])  # Online line 3, which is equation (33)


def _cheapest_input(x: Array, Xi: ConvexSet) -> Array:
    """Equation (33): the u with the least u'u / 2 such that (x, u) is in Ξ."""
    inputs = Xi.to_polytope().slice(range(len(x)), x)
    if inputs.is_empty():
        inputs = _inputs_on_the_edge(x, Xi)
    return inputs.nearest(np.zeros(inputs.dim))


# The rest deals with round-off, arguments and sizes. None of it is in the paper.


def _inputs_on_the_edge(x: Array, Xi: ConvexSet) -> ConvexSet:
    """The inputs of a state just inside, for an x that is in T^j only within the tolerance."""
    inwards = Xi[: len(x)].vertices().mean(axis=0) - x
    for share in (RELATIVE / 1000, RELATIVE / 30, RELATIVE, 30 * RELATIVE):
        inputs = Xi.to_polytope().slice(range(len(x)), x + share * inwards)
        if not inputs.is_empty():
            return inputs
    raise SolverError(
        "The state is on the very edge of its set, and round-off leaves it no input: use "
        "SetTheoreticMPC, which keeps a margin against that."
    )


def _center_and_generators(Z: Zonotope, name: str, dim: int | None = None) -> tuple[Array, Array]:
    if not isinstance(Z, Zonotope):
        raise TypeError(f"{name} must be a Zonotope: for a box, write Zonotope.box(lower, upper).")
    return as_vector(Z.center, f"The centre of {name}", dim), Z.generators


def _column_choices(p: int, n: int) -> Indices:
    """Every choice of n - 1 out of p columns, one in each row."""
    require("facets", 2 * comb(p, n - 1), "Lemma 1", "call reduce_inner or reduce_outer first")
    require("entries", comb(p, n - 1) * p * n, "Lemma 1", "call reduce_inner or reduce_outer first")
    return np.array(list(combinations(range(p), n - 1)), dtype=np.intp)


def _row_sizes(D: Array) -> Array:
    """A column of positive numbers that takes the units out of the rows of D."""
    sizes = np.abs(D).max(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, 1.0)


def _right_inverse(D: Array) -> Array:
    """The pseudo-inverse of a matrix of full row rank, accurate in any units."""
    return np.linalg.pinv(D / _row_sizes(D)) / _row_sizes(D).T


def _half_spaces(S: ConvexSet) -> tuple[Array, Array]:
    """H and h with S = {x : H x <= h}. For a zonotope, `to_polytope` applies Lemma 1."""
    P = S.to_polytope().minimal()
    return np.vstack([P.A, P.Ae, -P.Ae]), np.concatenate([P.b, P.be, -P.be])


def _check_sets(T: ConvexSet, X: ConvexSet, U: ConvexSet, W: ConvexSet) -> None:
    for name, S in (("T", T), ("X", X), ("U", U), ("W", W)):
        if not isinstance(S, ConvexSet):
            raise TypeError(f"{name} must be a set, such as Polytope.box(lower, upper).")
        if name != "U" and S.dim != X.dim:
            raise DimensionError(f"{name} has dimension {S.dim}, but needs that of X, {X.dim}.")
    if W.is_empty() or not W.is_bounded():
        raise DataError("W must be bounded and not empty: pass, say, Zonotope.box(-w, w).")


def _vertex_models(V_AB: ArrayLike, n: int, m: int, rows: int) -> Array:
    if isinstance(V_AB, Value):
        raise TypeError("V_AB is an array of vertex models: pass M_AB.vertices().")
    models = as_array(V_AB, "V_AB")
    if models.shape[1:] != (n, n + m) or not len(models):
        raise DimensionError(
            f"V_AB has shape {models.shape}, but X and U call for (n_v, {n}, {n + m}). For one "
            "model, pass [np.hstack([A, B])]."
        )
    cheaper = "use SetTheoreticMPC, which does not list the vertex models"
    require("entries", len(models) * rows * (n + m), "Equation (28)", cheaper)
    return models


def _cannot_hold(K: Array | None) -> InfeasibleError:
    if K is None:
        return InfeasibleError(
            "No T^j lies inside T^(j+1), so the terminal law (34) cannot hold the state: take "
            "another T_0 or G, a larger N, or a gain K under which T_0 is invariant."
        )
    return InfeasibleError(
        "Under u = -K x, some model and disturbance lead out of T_0, or x or u break their "
        "constraints. Check the sign of K, or leave K out to use the terminal law (34)."
    )
