"""Loops of learnt plants, fed steps on both sides of the edge of what their models and W allow.

That edge comes from LPs on the raw logs. A step inside it must pass. One beyond it must be flagged,
or else end where the design has promised. A long run: `python -m tests.control.monitored 0 600`.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from scipy.optimize import linprog

from setreach import (
    DataDrivenSystem,
    InfeasibleError,
    LimitError,
    LinearSystem,
    SetTheoreticMPC,
    TubeMPC,
)
from setreach.sets import form_of
from tests.plants import box

KINDS = ("tube", "lifted", "polytope", "tube", "lifted", "zonotope")
# How far a step lies beyond the edge, in half-widths of W.
BEYOND = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 50.0)


class Case:
    """A random stable plant, its logs and a controller. The logs range over about 1."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.kind = KINDS[seed % len(KINDS)]
        self.is_explicit = self.kind in ("polytope", "zonotope")
        n = rng.integers(2, 4 if self.is_explicit else 13)
        m = rng.integers(1, 3 if self.is_explicit else 7)
        A, self.w = rng.normal(size=(n, n)), 10 ** rng.uniform(-3, -2, n)
        A *= rng.uniform(0.3, 0.9) / np.linalg.norm(A, 2)
        plant = LinearSystem(A, rng.normal(size=(n, m)) / np.sqrt(m), box(*self.w))
        self.U, self.X = box(*np.ones(m)), box(*np.full(n, 10.0 ** rng.integers(0, 6)))
        count = (n + m) * rng.integers(2, 6)
        self.logs = plant.collect(box(*np.ones(n)), self.U, trajectories=count, steps=5, rng=rng)
        self.models = "zonotope" if rng.random() < 0.15 else "consistent"
        self.has_offset = bool(rng.random() < 0.25)
        self.system = DataDrivenSystem(
            self.logs, plant.W, models=self.models, offset=self.has_offset
        )

    def design(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            if self.kind == "tube":
                return TubeMPC(self.system, self.X, self.U, 4, progress=False)
            return SetTheoreticMPC(self.system, self.X, self.U, 2, method=self.kind, progress=False)

    def edge(self, x, u, signs):
        """The next state that some model and disturbance take furthest along each signed axis."""
        Z = np.vstack([np.hstack([log.x[:-1], log.u]) for log in self.logs])
        following, z = np.vstack([log.x[1:] for log in self.logs]), np.append(x, u)
        if self.has_offset:
            Z, z = np.column_stack([Z, np.ones(len(Z))]), np.append(z, 1.0)
        weights = z @ np.linalg.pinv(Z)
        if self.models == "zonotope":
            return weights @ following + signs * self.w * (1 + np.abs(weights).sum())
        residuals = (following - Z @ np.linalg.lstsq(Z, following, rcond=None)[0]) / self.w
        rows, unit = np.vstack([Z, -Z]), z / (np.linalg.norm(z) or 1.0)
        errors = [
            z @ linprog(-sign * unit, rows, np.append(1 + r, 1 - r), bounds=(None, None)).x
            for sign, r in zip(signs, residuals.T, strict=True)
        ]
        return weights @ following + self.w * (errors + signs)


def passes(mpc, x, following):
    """Whether a loop has no objection to this step. It may end outside the domain."""
    loop = mpc.start()
    loop(x)
    loop(following)
    assert "failed" not in (loop.reason or ""), loop.reason
    return "missed" not in (loop.reason or "")


def promised(mpc, x, is_in_band):
    """The set that the design's proof takes x into."""
    if is_in_band:
        return mpc.band
    if isinstance(mpc, TubeMPC):
        return mpc.plan(x).tube[1]
    return mpc.sets[max(mpc.index(x) - 1, mpc.terminal_index)]


def findings(seed):
    """A count of the outcomes of one case's steps. Those in capitals are faults."""
    case = Case(seed)
    try:
        mpc = case.design()
    except (InfeasibleError, LimitError):
        return Counter({"refused": 1})
    found, rng, n = Counter({case.kind: 1}), case.rng, len(case.w)
    loop_matrix = case.system.nominal.A - case.system.nominal.B @ mpc.K
    for is_in_band in (True, False):
        # From the point whose successor lies furthest along h, the promise has least to spare.
        h = np.eye(n)[rng.integers(n)] * rng.choice([-1, 1]) + 0.01 * rng.normal(size=n)
        region = mpc.band if is_in_band else mpc.domain
        x, opposite = form_of(region).maximize(np.outer([1, -1], h @ loop_matrix))[1]
        x = x + 1e-4 * (opposite - x)
        u, signs = mpc.start()(x), np.sign(h)
        edge = case.edge(x, u, signs)
        # The reference's LPs are good to about 1e-7 of W for each unit of the state.
        doubt = 1e-6 * case.w * (1 + np.abs(x).max())
        is_passed = passes(mpc, x, edge - signs * doubt)
        found["allowed and passed" if is_passed else "ALLOWED BUT FLAGGED"] += 1
        target = promised(mpc, x, is_in_band)
        for share in BEYOND:
            for moved in (signs, signs * (np.arange(n) == np.abs(h).argmax())):
                following = edge - signs * doubt + moved * (2 * doubt + share * case.w)
                if not passes(mpc, x, following):
                    found["beyond and flagged"] += 1
                elif not case.is_explicit and following in target:
                    found["beyond but allowed for"] += 1
                else:  # the explicit methods allow for nothing but the models themselves
                    found["BEYOND THE DESIGN"] += 1
    return found


def faults(found):
    return {name: count for name, count in found.items() if name.isupper()}


def main(first, last):
    total = Counter()
    for seed in range(int(first), int(last)):
        total += (found := findings(seed))
        if faults(found):
            print(seed, faults(found), flush=True)
    print(dict(total))
    return bool(faults(total))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
