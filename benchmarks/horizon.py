"""SetTheoreticMPC without a horizon, beside LQR's robustly safe region, on every known plant.

The plants are those of tests/plants.json. Of states uniform in X, the table counts those in the
domain, and those from which LQR, with Q and R in units of X and U, keeps the constraints under
every disturbance.
"""

from statistics import median

from setreach import SetTheoreticMPC
from tests.control.lqr_region import sampled_states
from tests.plants import PLANTS, named_plant

from .measure import duration, goal, row, table, timed

SAMPLES, STEPS = 500, 9

if __name__ == "__main__":
    table(
        f"Without a horizon: {SAMPLES} states of X",
        *("Plant", "Method", "Horizon", "Design", "Median step"),
        *("In the domain", "Safe under LQR", "Ratio", "Goal"),
    )
    for name in PLANTS:
        plant, X, U, setpoint = named_plant(name)
        mpc, seconds = timed(
            lambda p=plant, X=X, U=U, s=setpoint: SetTheoreticMPC(
                p, X, U, setpoint=s, progress=False
            )
        )
        states, safe = sampled_states(name, SAMPLES)
        inside = [x for x in states if x in mpc.domain]
        step = median(timed(lambda x=x, mpc=mpc: mpc(x))[1] for x in inside[:STEPS])
        ratio = len(inside) / safe.sum()
        figures = duration(seconds), duration(step), len(inside), safe.sum(), f"{ratio:.2f}"
        row(name, mpc.method, mpc.horizon, *figures, goal("0.98", ratio >= 0.98))
