"""The example of Attar and Lucia's paper: three controllers, a table and two figures."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import DataDrivenSystem, LinearSystem, Polytope, Run, SetTheoreticMPC, Zonotope
from .plotting import palette
from .plotting.axes import whole_numbers

# The plant, the limits and the first state are those of the paper's "Illustrative Example".
W = Zonotope([0, 0], 0.005 * np.eye(2))
X, U = Polytope.box([-10, -10], [10, 10]), Polytope.box([-3], [3])
PLANT = LinearSystem([[0.7969, -0.2247], [0.1798, 0.9767]], [[0.1271], [0.0132]], W)
START = (-2.0, 1.1)

# From the MATLAB workspace that the authors published (PreCyseGroup/Data-Driven-ST-MPC).
TEMPLATE = [[-2, -2, 3.7], [0.5, 1, -4.5], [5.5, -0.1, 1]]
TERMINAL = Zonotope([0, 0], [[0.105894, -0.0106], [-0.106, -0.106]])

_STEPS = 20
_COMPARED_SET = 5


class Contender(NamedTuple):
    """A controller, its run on the true plant, and how the figures show them."""

    name: str
    mpc: SetTheoreticMPC
    run: Run
    style: dict[str, Any]
    marker: str


def design_controllers() -> list[Contender]:
    """From the known model, by the paper's method, and by the defaults; the last two share data."""
    invariant = PLANT.minimal_invariant_set(PLANT.lqr(), alpha=0.6)
    known = SetTheoreticMPC(PLANT, X, U, 5, terminal=invariant)

    data = PLANT.collect(X, U, trajectories=2, steps=10, rng=0)
    system = DataDrivenSystem(data, W, models="zonotope")
    paper = SetTheoreticMPC(
        system, X, U, 15, terminal=TERMINAL, method="zonotope", template=TEMPLATE
    )
    default = SetTheoreticMPC(DataDrivenSystem(data, W), X, U, 5)

    def tried(name: str, mpc: SetTheoreticMPC, color: str, dashes: str, marker: str) -> Contender:
        run = mpc.simulate(PLANT, START, _STEPS, rng=0)
        return Contender(name, mpc, run, {"color": color, "linestyle": dashes}, marker)

    return [
        tried("known model", known, palette.BLACK, "-", "o"),
        tried("paper's zonotopes", paper, palette.VERMILLION, "--", "s"),
        tried("setreach default", default, palette.BLUE, "-.", "^"),
    ]


def comparison(designs: list[Contender]) -> str:
    """A table with a column for each design. Shares refer to the first."""
    best = designs[0].mpc.sets[_COMPARED_SET].volume()

    def column(design: Contender) -> dict[str, str]:
        mpc, run = design.mpc, design.run
        area = mpc.sets[_COMPARED_SET].volume()
        return {
            "": design.name,
            "sets beyond T^0": str(mpc.horizon),
            f"area of T^{_COMPARED_SET}": f"{area:.4f}",
            "  share of known model's": f"{area / best:.1%}",
            "area of the last set": f"{mpc.sets[-1].volume():.4f}",
            "index of x0": str(mpc.index(START)),
            "terminal set": f"T^{mpc.terminal_index}",
            "steps to reach it": str(run.steps_to_terminal),
            "largest |u|": f"{np.abs(run.u).max():.2f}",
            "guarantee verified": "yes" if mpc.verify(rng=0).ok else "NO",
        }

    columns = [column(design) for design in designs]
    rows = (f"{row:<24}" + "".join(f"{c[row]:>19}" for c in columns) for row in columns[0])
    return (
        f"The paper's example: 2 states, |u| <= 3, x0 = {START}. Both data-driven\n"
        "controllers see only the same 2 trajectories of 10 noisy samples.\n\n" + "\n".join(rows)
    )


def sets_figure(designs: list[Contender]) -> Figure:
    """The paper's Figure 1, and beside it the same for the defaults."""
    known, *data_driven = designs
    figure = Figure(figsize=(11, 5), layout="constrained")
    figure.suptitle("Controllable sets, and runs from $x_0$")
    panels = figure.subplots(1, len(data_driven), sharex=True, sharey=True)
    for ax, other in zip(panels, data_driven, strict=True):
        ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(-3.3, 3.3), ylim=(-2.3, 2.3))
        inset = ax.inset_axes((0.63, 0.62, 0.35, 0.32), xlim=(-0.3, 0.3), ylim=(-0.3, 0.3))
        for design in (known, other):
            _draw_family(ax, design)
            _draw_family(inset, design)
        inset.set(xlabel="", ylabel="", xticks=[-0.2, 0, 0.2], yticks=[-0.2, 0, 0.2])
        inset.tick_params(labelsize="small")
        inset.get_legend().remove()
        inset.set_title("zoom on the grey square", fontsize="small")
        ax.indicate_inset((-0.3, -0.3, 0.6, 0.6), edgecolor=palette.GREY, alpha=1, linewidth=1.5)
        ax.annotate("$x_0$", START, (-1.7, 1.9), arrowprops={"arrowstyle": "->", "shrinkB": 4})
        ax.legend(loc="lower left", fontsize="small")
    return figure


def _draw_family(ax: Axes, design: Contender) -> None:
    mpc, color = design.mpc, design.style["color"]
    label = f"{design.name}: $T^0$ to $T^{{{mpc.horizon}}}$"
    mpc.plot(ax=ax, fill=False, linewidth=0.7, label=label, **design.style)
    mpc.sets[mpc.terminal_index].plot(ax=ax, facecolor=(color, 0.15), edgecolor="none")
    ax.plot(*design.run.x.T, color=color, marker=design.marker, markersize=4, label="its run")


def inputs_figure(designs: list[Contender]) -> Figure:
    """The paper's Figure 2: the set index and the input at each step."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    index, inputs = figure.subplots(2, sharex=True)
    for name, _, run, style, marker in designs:
        index.plot(run.index, label=name, marker=marker, fillstyle="none", **style)
        inputs.stairs(run.u[:, 0], baseline=None, linewidth=1.5, **style)
    limits = np.ravel(U.bounds())
    inputs.hlines(limits, 0, _STEPS, color=palette.GREY, linestyle=":", label="limits")
    index.set(ylabel="set index $j_k$", title="Set index and input")
    inputs.set(xlabel="step $k$", ylabel="input $u_k$")
    for axis in (index.yaxis, inputs.xaxis):
        axis.set_major_locator(whole_numbers())
    index.legend()
    inputs.legend(loc="lower right", borderaxespad=1.2)
    return figure
