"""Constraints that leave room for the disturbances (Chisci, Rossiter and Zappa, 2001).

A plan predicts without disturbances, under v_k = -K s_k + c_k. The true state then differs from s_k
by an element of R_k = D ⊕ A_K D ⊕ ... ⊕ A_K^(k-1) D, and the true input by -K times that. So the
plan must keep

    s_k in X ⊖ R_k,    v_k in U ⊖ (-K R_k),    s_N in T ⊖ R_N,

where ⊖ is the Pontryagin difference: each bound loses the support of R_k along its row.
After any disturbance in D, the rest of such a plan is a plan from the next state.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from ...reachability.tube import minimal_invariant_support, reachable_support
from ...runtime.budget import Progress
from .scaled_problem import ScaledProblem


def tighten(
    model: ScaledProblem, K: Array, H_T: Array, h_T: Array, steps: int, progress: Progress
) -> tuple[Array, Array]:
    """(T7): the bounds of X_k × U_k, and of {H_T s <= h_T} ⊖ R_k, for k from 0 to `steps`."""
    A_K = model.A - model.B @ K
    H = np.vstack([model.closed_rows(K), H_T])
    h_R = reachable_support(model.support, A_K, H, steps, progress)  # (T3)
    on_stage, on_terminal = np.split(h_R, [len(model.bounds)], axis=1)
    return model.bounds - on_stage, h_T - on_terminal


def limit_tightening(model: ScaledProblem, K: Array) -> tuple[Array, Array]:
    """(T3): upper bounds on the half-widths of R_∞, and on its support along each row of X × U."""
    n = model.n
    if not model.support(np.vstack([np.eye(n), -np.eye(n)])).any():
        return np.zeros(n), np.zeros(len(model.bounds))  # however slow the loop is
    h_R, _ = minimal_invariant_support(model.support, model.A - model.B @ K, model.closed_rows(K))
    return (h_R[:n] + h_R[n : 2 * n]) / 2, h_R[2 * n :]
