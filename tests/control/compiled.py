"""An exported loop as a program, and runs of it beside Python's loop. Benchmarks use this too."""

import subprocess
from typing import NamedTuple

import numpy as np

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion"]
SANITIZED = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
REALS = {"double": np.float64, "float": np.float32}

# Each request is four flags and the arguments, in doubles. The reply is the flag and the input.
# The arguments live on the heap at their exact sizes, where the sanitizer sees any overrun.
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "rig.h"
#include "rig.h"
static rig_real *argument(double is_given, size_t count) {
    rig_real *values = (rig_real *)malloc(count * sizeof(rig_real));
    for (size_t i = 0; i < count; i++) {
        double value;
        if (fread(&value, sizeof value, 1, stdin) != 1) exit(1);
        values[i] = (rig_real)value;
    }
    if (is_given > 0) return values;
    free(values);
    return NULL;
}
int main(void) {
    static rig_loop loop;
    double flags[4], reply[1 + rig_INPUTS];
    while (fread(flags, sizeof flags, 1, stdin) == 1) {
        rig_real *y = argument(flags[1], flags[0] > 0 ? rig_INPUTS : rig_OUTPUTS);
        rig_real *setpoint = argument(flags[2], rig_OUTPUTS);
        rig_real *measured = argument(flags[3], rig_MEASURED);
        rig_real u[rig_INPUTS];
        if (flags[0] > 0) {
            memset(&loop, 0x7f, sizeof loop); /* starting must not rely on zeros */
            rig_start(&loop, y);
        } else {
            reply[0] = rig_step(&loop, y, setpoint, measured, u);
            for (int i = 0; i < rig_INPUTS; i++) reply[1 + i] = (double)u[i];
            fwrite(reply, sizeof reply, 1, stdout);
            fflush(stdout);
        }
        free(y), free(setpoint), free(measured);
    }
    return 0;
}
"""


def build(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


class CLoop:
    """A context in which the compiled loop is called as Python's is."""

    def __init__(self, mpc, folder, precision, flags=("-O1",)):
        self.mpc, self.real, self.program = mpc, REALS[precision], folder / "main"
        mpc.export_c(folder, "rig", precision)
        (folder / "main.c").write_text(DRIVER)
        build(folder, "cc", "-std=c99", *STRICT, *flags, "main.c", "rig.c", "-lm", "-o", "main")

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        # The loop allocates nothing, and the search for leaks does not work in every container.
        self.process = subprocess.Popen(
            [self.program], env={"ASAN_OPTIONS": "detect_leaks=0"}, **pipes
        )
        return self

    def __exit__(self, *error):
        self.process.communicate()
        assert self.process.returncode == 0

    def rounded(self, values):
        with np.errstate(over="ignore"):
            return (
                None if values is None else np.array(values, float).astype(self.real).astype(float)
            )

    def _send(self, is_start, *arguments):
        mpc = self.mpc
        sizes = mpc.U.dim if is_start else mpc.X.dim, mpc.X.dim, len(mpc.measured)
        parts = [[is_start, *(values is not None for values in arguments)]]
        for values, size in zip(arguments, sizes, strict=True):
            parts.append(np.zeros(size) if values is None else self.rounded(values))
        self.process.stdin.write(np.concatenate(parts).astype(float).tobytes())
        self.process.stdin.flush()

    def start(self, previous=None):
        self._send(True, previous, None, None)
        return self

    def __call__(self, y, setpoint=None, measured=None):
        self._send(False, y, setpoint, measured)
        reply = np.frombuffer(self.process.stdout.read(8 * (1 + self.mpc.U.dim)))
        self.guaranteed = bool(reply[0])
        return reply[1:]


class Step(NamedTuple):
    gap: float
    """Between the two inputs, in widths of U."""
    guaranteed: bool
    """The C loop's flag."""
    reason: str | None
    """Python's."""


class Pair:
    """The C loop in control, and Python's told of its inputs, so that both have the same state."""

    def __init__(self, c_loop, previous=None):
        self.c_loop = c_loop.start(previous)
        self.loop = c_loop.mpc.start(previous=previous)
        self.widths = 2 * c_loop.mpc._planner.radius
        self.u = None
        self.steps = []

    def __call__(self, y, setpoint=None, measured=None):
        wanted = self.loop(y, setpoint, measured=measured, applied=self.u)
        self.u = self.c_loop(y, setpoint, measured)
        gap = np.abs((self.u - wanted) / self.widths).max()
        self.steps.append(Step(gap, self.c_loop.guaranteed, self.loop.reason))
        return self.u

    @property
    def gap(self):
        return max(step.gap for step in self.steps)

    @property
    def disagreements(self):
        return [k for k, step in enumerate(self.steps) if step.guaranteed != (step.reason is None)]

    def count(self, words):
        return sum(words in (step.reason or "") for step in self.steps)


def eventful_run(control, mpc, plant, seed=0, part=40):
    """Set points in and out of reach, gaps, a load, and kicks out of X, on a `LinearSystem`."""
    rng = np.random.default_rng(seed)
    model = mpc._planner.model
    n, q = plant.n_states, len(mpc.measured)
    home, sizes = mpc.steady_state, (model.units * np.minimum(model.moving, 1))[:n]
    load = 2 * np.ptp(plant.W.bounds(), axis=0) * rng.choice([-1, 1], n) + 2e-3 * sizes
    x = home.copy()
    for k, w in enumerate(plant.W.sample(7 * part, rng=rng)):
        stage, since = divmod(k, part)
        if not since:
            wanted = home + model.units[:n] * rng.uniform(-1, 1, n) * (
                3 if stage in (1, 4) else 0.3
            )
            if stage == 2 and 1 < n <= 4:
                wanted[1:] = np.nan
            measured = rng.uniform(-0.3, 0.3, q)
        if stage >= 5 and not since:
            x = home + 1.2 * model.units[:n] * np.eye(n)[rng.integers(n)] * rng.choice([-1, 1])
        # An unstable plant that has got away is put back.
        x = x if np.abs((x - home) / model.units[:n]).max() < 5 else home
        y = np.where((stage in (2, 4)) & (rng.random(n) < 0.1), np.nan, x)
        u = control(y, wanted if mpc.tracking else None, measured if q else None)
        x = plant.step(x, mpc._steering.all_inputs(u, measured)) + w + load * (stage in (3, 4))


def eventful_rig(control, rig, every, setpoints, span, push, part=60, seed=0):
    """The same on a rig. `span` is the width of Y, and `push` a load on the inputs."""
    rng = np.random.default_rng(seed)
    far = np.array(setpoints[0]) + 2 * span
    for stage, wanted in enumerate([*setpoints, far, *setpoints[-1:] * 3]):
        late = stage - len(setpoints)
        for k in range(part):
            y = rig.read() + 0.7 * span * (late == 2 and k < 3)
            y[(late == 1) & (rng.random(len(y)) < 0.05)] = np.nan
            u = control(y, wanted)
            for _ in range(every):
                rig.advance(u + push * (late in (1, 2)))
