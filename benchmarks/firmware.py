"""The size and the speed of exported C.

The loop is the heaters' of docs/firmware.md. Its flash is that of a program for a Cortex-M4 that
holds nothing else, with the library's routines. Its RAM is the struct and every stack frame.

Its steps are timed natively, at -O2, on the samples of two runs on the heater simulator: one with
set points alone, and one with a set point out of reach, a load, gaps and a kick too. DAQP gets the
QPs of Python's loop on those samples, each in a workspace that it keeps. Its time is what its own
clock gives for `solve`, which leaves out working out the bounds. They take turns, and each step's
time is its least over the rounds. The goal is for float.
"""

import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import daqp
import numpy as np

from setreach import InputOutputSystem, LinearSystem, Polytope, TubeMPC, read_log
from setreach.numerics.qp import ParametricQP
from setreach.numerics.tolerance import SOLVER
from tests.control.compiled import CORTEX_M4, REALS, build, eventful_rig
from tests.plants import box
from tests.rigs import HeaterRig, record

from .measure import duration, goal, row, table, times

ROUNDS = 100
Y, U = Polytope.box([15, 15], [65, 55]), Polytope.box([0, 0], [100, 100])
SETPOINTS = [[50, 40], [35, 45], [45, 35]]
PART = 60

TIMER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "rig.h"
int main(void) {
    static rig_loop loop;
    static rig_real samples[STEPS][4];
    struct timespec start, end;
    rig_real u[2];
    if (!fread(samples, sizeof samples, 1, fopen("samples", "rb"))) return 1;
    for (int round = 0; round < 2; round++) { /* the first warms the caches */
        rig_start(&loop, NULL);
        for (int k = 0; k < STEPS; k++) {
            clock_gettime(CLOCK_MONOTONIC, &start);
            rig_step(&loop, samples[k], samples[k] + 2, NULL, u);
            clock_gettime(CLOCK_MONOTONIC, &end);
            printf("%g ", (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec));
        }
    }
    return 0;
}
"""


def recorded_run(mpc, steps):
    """The first samples and set points of an eventful run, and each step's QPs and parameters."""
    loop, samples, problems = mpc.start(), [], []
    original = ParametricQP.step

    def noting(qp, parameter, *arguments, **options):
        problems[-1].append((qp, parameter))
        return original(qp, parameter, *arguments, **options)

    def control(y, setpoint):
        samples.append([*y, *setpoint])
        problems.append([])
        return loop(y, setpoint)

    ParametricQP.step = noting
    try:
        seconds = 3 * mpc.system.every
        eventful_rig(control, HeaterRig(1), seconds, SETPOINTS, np.array([50, 40]), -8, PART)
    finally:
        ParametricQP.step = original
    return samples[:steps], problems[:steps]


def daqp_seconds(problems):
    models, seconds = {}, np.zeros(len(problems))
    for k, step in enumerate(problems):
        for qp, parameter in step:
            shift = qp._shift @ parameter
            if not ((qp._low <= shift) & (shift <= qp._high))[qp.movable :].all():
                continue  # no solver is asked if the state itself breaks a row
            high, low = ((ends - shift)[: qp.movable] for ends in (qp._high, qp._low))
            if qp in models:
                models[qp].update(bupper=high, blower=low)
            else:
                size = len(qp.root)
                models[qp] = daqp.Model()
                models[qp].settings = {"primal_tol": SOLVER}
                models[qp].setup(np.eye(size), np.zeros(size), qp._normals, high, low)
            seconds[k] += models[qp].solve()[3]["solve_time"]
    return seconds


def c_timer(mpc, folder, precision, samples):
    """A function that runs the samples through the compiled loop, and gives each step's seconds."""
    mpc.export_c(folder, "rig", precision)
    np.array(samples, dtype=REALS[precision]).tofile(folder / "samples")
    (folder / "main.c").write_text(TIMER)
    steps = f"-DSTEPS={len(samples)}"
    build(folder, "cc", "-std=c99", "-O2", steps, "main.c", "rig.c", "-lm", "-o", "main")
    return lambda: np.array(build(folder, folder / "main").split(), float).reshape(2, -1)[1]


def speed(mpc, folder):
    headings = "Mean step", "DAQP's", "Ratio", "Worst step", "DAQP's"
    table("Steps of the heaters' exported loop", "Run", "Precision", *headings)
    for run, steps in (("set points", PART * len(SETPOINTS)), ("eventful", None)):
        samples, problems = recorded_run(mpc, steps)
        timers = [c_timer(mpc, folder / precision, precision, samples) for precision in REALS]
        rounds = [[daqp_seconds(problems), *(timer() for timer in timers)] for _ in range(ROUNDS)]
        peer, *ours = np.min(rounds, axis=0)
        for precision, own in zip(REALS, ours, strict=True):
            ratio = own.mean() / peer.mean()
            verdict = goal(times(ratio), ratio <= 1.5 or precision == "double")
            means, worst = (map(duration, (f(own), f(peer))) for f in (np.mean, np.max))
            row(run, precision, *means, verdict, *worst)


def cortex_m4(name, mpc, folder):
    mpc.export_c(folder, "rig", "float")
    (folder / "state.c").write_text('#include "rig.h"\nrig_loop loop;\n')
    compiler = ["arm-none-eabi-gcc", "-std=c99", "-O2", *CORTEX_M4]
    build(folder, *compiler, "-fstack-usage", "-c", "rig.c", "state.c")
    bare = ["-nostartfiles", "--specs=nano.specs", "-Wl,-e,rig_step"]
    build(folder, *compiler, *bare, "rig.o", "state.o", "-lm", "-o", "main")
    code, data, zeroed = map(int, build(folder, "arm-none-eabi-size", "main").split()[6:9])
    stack = sum(map(int, re.findall(r"\t(\d+)\t", (folder / "rig.su").read_text())))
    name += f", {mpc.domain.dim} states"
    sizes_row(name, "Cortex-M4", code + data, data + zeroed + stack, 128, 32)


def arduino_uno(folder):
    plant = LinearSystem([[1, 1], [0, 1]], [[1], [0.5]], box(0.1, 0.05))
    TubeMPC(plant, box(5, 5), box(1), 5, Q=1, R=1).to_explicit().export_c(folder, "cart")
    main = '#include "cart.h"\ndouble x[2], u[1];\nint main(void) { return cart_step(x, u); }\n'
    (folder / "main.c").write_text(main)
    build(folder, "avr-gcc", "-mmcu=atmega328p", "-Os", "main.c", "cart.c", "-o", "main")
    code, data, zeroed = map(int, build(folder, "avr-size", "main").split()[6:9])
    sizes_row("Explicit example, less stack", "ATmega328P", code + data, data + zeroed, 32, 2)


def sizes_row(name, processor, flash, ram, most_flash, most_ram):
    pairs = (flash, most_flash), (ram, most_ram)
    row(name, processor, *(goal(f"{size:,}", size <= 1024 * most) for size, most in pairs))


def main():
    if not all(map(shutil.which, ["cc", "arm-none-eabi-gcc", "avr-gcc"])):
        print("\nExported C needs Debian's gcc, gcc-arm-none-eabi, gcc-avr and their C libraries.")
        return
    path = Path(__file__).resolve().parents[1] / "docs" / "heaters.csv"
    logs = {
        "The heaters": read_log(path, ["T1", "T2"], ["Q1", "Q2"]),
        "From a log at 1 s": record(HeaterRig(0), 7200, 0, 100, holds=(60, 400)),
    }
    designs = {
        name: TubeMPC(InputOutputSystem(log), Y, U, 20, tracking=True, progress=False)
        for name, log in logs.items()
    }
    with TemporaryDirectory() as folder:
        table("Memory of exported C", "Controller", "Processor", "Flash, bytes", "RAM, bytes")
        for name, mpc in designs.items():
            cortex_m4(name, mpc, Path(folder))
        arduino_uno(Path(folder))
        speed(designs["The heaters"], Path(folder))


if __name__ == "__main__":
    main()
