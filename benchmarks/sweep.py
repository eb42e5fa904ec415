"""Call every public operation, once and in loops, under caps on time and memory.

A call passes if it answers, or raises a LimitError whose advice works. Everything else is reported,
and so is any public name that operations.py does not use. A part runs as, for example,

    python -m benchmarks.sweep --only "volume|vertices" --dims 6 10

Most of the time goes on calls that use up the limit `seconds`, so a lower limit gives a quick first
pass. The caps stay as they are, and advice is still followed at the default limit. A later run can
take up what failed, what was not reached, and what only the lower limit refused:

    python -m benchmarks.sweep --seconds 0.25 --verbose > first.md
    python -m benchmarks.sweep --resume first.md

A case is one operation on one choice of operands, in 2 to 20 dimensions. A loop feeds its result
back for 100 rounds. The caps are 15 seconds a call, 60 seconds a loop and 4 GB. Two kinds of loop
pass their cap although each call is within the limit: the inner ellipsoid of an ellipsoid less a
box in 6 dimensions, and the reduction of a constrained zonotope in 20.
"""

import argparse
import ast
import faulthandler
import inspect
import itertools
import multiprocessing
import re
import resource
import signal
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path
from time import process_time
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm
from scipy.signal import StateSpace

import setreach
from setreach import (
    ConvexSet,
    DataError,
    InexactError,
    InfeasibleError,
    LimitError,
    UnboundedError,
    limits,
)
from setreach.numerics import cdd
from setreach.runtime import budget, worker
from setreach.runtime.limits import DEFAULT_SECONDS
from setreach.sets import form_of

from . import operations
from .measure import row, table

DIMENSIONS = (2, 3, 4, 6, 10, 20)
ROUNDS = 100
MEMORY_CAP = 4 * 2**30
# The caps on the CPU seconds of one call and of one loop.
CALL_CAP, LOOP_CAP = 1.5 * DEFAULT_SECONDS, 6.0 * DEFAULT_SECONDS
PUBLIC = {name: getattr(setreach, name) for name in setreach.__all__}
FITTING_ERRORS = {
    **dict.fromkeys(("unbounded", "open"), UnboundedError),
    **dict.fromkeys(("curved", "ellipsoid"), (InexactError, DataError)),
}
PASSES = ("answered", "refused", "passed over")

_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.MatMult: "matmul",
    ast.BitAnd: "and", ast.BitOr: "or", ast.USub: "neg", ast.In: "contains", ast.Eq: "eq",
    ast.LtE: "le", ast.GtE: "ge", ast.Lt: "lt", ast.Gt: "gt",
}  # fmt: skip


class Case(NamedTuple):
    operation: str
    kinds: tuple[tuple[str, str], ...]
    dim: int

    def __str__(self):
        return f"{self.operation} [{', '.join(kind for _, kind in self.kinds)}] n={self.dim}"


class Ball(ConvexSet):
    """A set of a user's own, known by its support alone."""

    def __init__(self, dim):
        self.dim = dim

    def support(self, d):
        return np.linalg.norm(d, axis=-1)


def outline(region):
    """The edges of a set in a plane, or of each part of a union."""
    parts = getattr(region, "parts", [region])
    return [S.to_polytope() if form_of(S).is_polyhedral else S.outer_polytope() for S in parts]


@cache
def names_in(source):
    nodes = ast.walk(ast.parse(source))
    return sorted({node.id for node in nodes if isinstance(node, ast.Name)})


def choices(names, chosen):
    """Every choice of kinds for these operands, and for those that they are built from."""
    if not names:
        yield chosen
        return
    name, *rest = names
    if name in operations.KINDS and name not in chosen:
        for kind, source in operations.KINDS[name].items():
            yield from choices(names_in(source) + rest, {**chosen, name: kind})
    else:
        yield from choices(names_in(operations.OPERANDS.get(name, "")) + rest, chosen)


def all_operations():
    return [line for line in operations.OPERATIONS.splitlines() if line]


def all_cases(dims):
    return [
        Case(operation, tuple(chosen.items()), dim)
        for dim, operation in itertools.product(dims, all_operations())
        for chosen in choices(names_in(operation), {})
        if is_wanted(operation, chosen)
    ]


def is_wanted(operation, chosen):
    """Loops cost most, so there a set meets only its own kind and the boxes."""
    partner = chosen.get("T", "box")
    if " = " in operation and partner != chosen.get("S") and not partner.startswith("box"):
        return False
    return "cdd" not in operation or cdd.is_installed()


def members_used(source):
    """Pairs of a name and a member of it that the source uses, with operators spelled out."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            uses = [(node.value, node.attr)]
        elif isinstance(node, ast.Subscript):
            uses = [(node.value, "getitem")]
        elif isinstance(node, ast.Call):
            uses = [(node.func, "call")]
        elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
            operator = node.ops[0] if isinstance(node, ast.Compare) else node.op
            uses = [(part, _OPERATORS.get(type(operator))) for part in ast.walk(node)]
        else:
            continue
        yield from ((owner.id, member) for owner, member in uses if isinstance(owner, ast.Name))


def forgotten():
    """The public functions, classes and members that no operation uses."""
    kinds = [source for sources in operations.KINDS.values() for source in sources.values()]
    sources = [*all_operations(), *operations.OPERANDS.values(), *kinds]
    used = {pair for source in sources for pair in members_used(source)}
    named = {name for source in sources for name in names_in(source)} | {*operations.BASES.values()}
    missing = []
    for name, thing in PUBLIC.items():
        if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
            continue
        if name not in named:
            missing.append(name)
        if inspect.isclass(thing):
            bases = [base.__name__ for base in thing.__mro__]
            owners = [name] + [key for key, base in operations.BASES.items() if base in bases]
            missing += [
                f"{name}.{member}"
                for member in public_members(thing)
                if not any((owner, member) in used for owner in owners)
            ]
    return missing


def public_members(kind):
    for member in set(dir(kind)) - {
        *operations.CALLED_INDIRECTLY,
        *dir(list) * issubclass(kind, list),
    }:
        if member == "_repr_html_" or not member.startswith("_"):
            yield member
        elif member.strip("_") in (*_OPERATORS.values(), "getitem", "call"):
            # Some operators are there only to say what to write instead. Those that Python itself
            # supplies have no annotations.
            returns = getattr(getattr(kind, member), "__annotations__", {}).get("return")
            if returns not in (None, "NoReturn"):
                yield member.strip("_")


class Clock:
    """Ends the process when a call passes its cap, even inside compiled code.

    The time of the solver's child process counts too. Work of a length that the user chose, such as
    a horizon, has the cap for each of its steps, as it has the limit.
    """

    def __init__(self):
        self.in_child, self.deadline = 0.0, 0.0
        charge, advance = worker.charge, budget.Progress.advance

        def counted_charge(spent):
            self.in_child += spent
            self._arm()
            charge(spent)

        def counted_advance(progress, steps=1):
            if steps:
                self.restart()
            advance(progress, steps)

        worker.charge, budget.Progress.advance = counted_charge, counted_advance

    def now(self):
        return process_time() + self.in_child

    def restart(self):
        self.deadline = self.now() + CALL_CAP
        self._arm()

    def _arm(self):
        signal.setitimer(signal.ITIMER_PROF, max(self.deadline - self.now(), 0.001))


class Session(dict):
    """The variables of one case. An operand is built when it is first needed."""

    shared = {}  # noqa: RUF012

    def __init__(self, case, clock, folder):
        self.case, self.clock, self.folder, self.kinds = case, clock, folder, dict(case.kinds)
        rng, n = np.random.default_rng(0), case.dim

        def sphere(count):
            points = rng.normal(size=(count, n))
            return points / np.linalg.norm(points, axis=1, keepdims=True)

        super().__init__(PUBLIC, np=np, expm=expm, StateSpace=StateSpace, Ball=Ball, n=n)
        self.update(normal=lambda *shape: rng.normal(size=shape), sphere=sphere, outline=outline)
        self.update(file=folder / "saved.npz", mat_file=folder / "saved.mat")
        self.update(csv_file=folder / "log.csv")

    def __missing__(self, name):
        if name in self.kinds:
            source = operations.KINDS[name][self.kinds[name]]
        else:
            source = operations.OPERANDS[name]
        if name not in operations.SHARED:
            self[name] = self.call(source)
            return self[name]
        key = name, self.case.dim, frozenset(self.case.kinds), limits.current()["seconds"]
        if key not in self.shared:
            try:
                self.shared[key] = self.call(source)
            except setreach.SetReachError as error:
                self.shared[key] = error
        if isinstance(self.shared[key], Exception):
            raise self.shared[key]
        return self.shared[key]

    def call(self, source):
        """The value of an expression. Each part of a tuple has a cap of its own."""
        values = []
        for part in compiled(source):
            self.clock.restart()
            values.append(eval(part, {}, self))
        self.clock.restart()
        return values[0]

    def applies(self):
        """Whether the operands are of classes that have the attributes which the operation uses."""
        return all(
            hasattr(type(self[name]), member)
            for name, member in re.findall(r"\b(\w+)\.(\w+)", self.case.operation)
            if name in self.kinds
        )


@cache
def compiled(source):
    body = ast.parse(source, mode="eval").body
    parts = body.elts if isinstance(body, ast.Tuple) else [body]
    return [compile(ast.Expression(part), source, "eval") for part in parts]


def exercise(session, repeat):
    """Run one case. Returns its outcome and a remark."""
    if not session.applies():
        return "passed over", ""
    fed_back, _, source = session.case.operation.rpartition(" = ")
    started = session.clock.now()
    for done in range(ROUNDS):
        session["round"] = done + 1
        result = session.call(source)
        plt.close("all")
        spent = session.clock.now() - started
        if fed_back:
            session[fed_back] = result
            if spent > LOOP_CAP:
                return "hit the cap", "the loop took too long"
        elif spent >= repeat:
            break
    if isinstance(result, ConvexSet):
        session["result"] = result
        for query in operations.QUERIES:
            session.call(query)
    return "answered", ""


def is_cut_short(message, seconds):
    """Whether the message is a refusal by a limit on time that is lower than `seconds`."""
    limit = re.search(r"limit of ([\d.]+) seconds", message)
    return bool(limit) and float(limit[1]) < seconds


def judge(session, seconds, repeat):
    try:
        with limits(seconds=seconds):
            return exercise(session, repeat)
    except LimitError as error:
        outcome, remark = follow_advice(session, str(error))
        if outcome in PASSES or not is_cut_short(str(error), DEFAULT_SECONDS):
            return outcome, remark
        again = Session(session.case, session.clock, session.folder)
        verdict = judge(again, DEFAULT_SECONDS, repeat)
        session["round"] = again.get("round")
        return verdict
    except InfeasibleError as error:  # that there is no such thing is an answer too
        return "answered", str(error)
    except Exception as error:
        if any(isinstance(error, FITTING_ERRORS.get(kind, ())) for kind in session.kinds.values()):
            return "answered", str(error)
        return "failed", f"{type(error).__name__}: {error}"


def as_advised(case, advice):
    """The case as a user would run it again, where the advice is to change it."""
    for phrase, (pattern, replacement) in operations.REWRITES.items():
        if phrase in advice and re.search(pattern, case.operation):
            operation = re.sub(pattern, replacement, case.operation)
            # Without the kinds that it no longer depends on, one trial serves many cases.
            used = (chosen.items() for chosen in choices(names_in(operation), {}))
            kinds = next((tuple(some) for some in used if some <= set(case.kinds)), case.kinds)
            return Case(operation, kinds, case.dim)
    if any(phrase in advice for phrase in operations.ADVICE_TO_SIMPLIFY):
        simplest = operations.SIMPLEST
        return case._replace(kinds=tuple((name, simplest.get(name, k)) for name, k in case.kinds))
    return case


_tried = {}


def follow_advice(session, message):
    """Try each way out that the message names, on each set that it may be about."""
    advice = (message.partition("=...), or ")[2] or message).lower()
    retry = as_advised(session.case, advice)
    if retry != session.case:
        again = Session(retry, session.clock, session.folder)
        if quoted := re.search(r"e = np.array\((.*?)\)", advice):
            again["error"] = np.array(ast.literal_eval(quoted[1]))
        if quoted or retry not in _tried:
            try:
                _tried[retry] = exercise(again, 0)
            except InfeasibleError as error:
                _tried[retry] = "answered", str(error)
            except Exception as error:
                _tried[retry] = "failed", str(error)
        outcome, remark = _tried[retry]
        if outcome == "answered":
            return "refused", message
        return "advice failed", f"{message} Then {retry}: {remark}"
    remedies = [source for phrase, source in operations.REMEDIES.items() if phrase in advice]
    names = ["result"] if "result" in session else ["S", "T", "V", "target"]
    names = [name for name in names if name in session]
    if not names and "M" in session:
        with suppress(LimitError):
            session["result"], names = session.call("M.flatten()"), ["result"]
    if not (names and remedies):
        return "advice unknown", message
    for name, source in itertools.product(names, remedies):
        is_given = name in session.kinds and " = " not in session.case.operation
        key = (session.kinds[name], session.case.dim, source) if is_given else object()
        if key not in _tried:
            try:
                session["result"] = session[name]
                session.call(source)
                _tried[key] = None
            except Exception as error:
                _tried[key] = f"Then {source}: {error}"
        if _tried[key]:
            return "advice failed", f"{message} {_tried[key]}"
    return "refused", message


def serve(cases, pipe, settings, folder):
    """The child's work: one case after another, until one of them ends the process."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    warnings.simplefilter("ignore")
    budget._PATIENCE_SECONDS = float("inf")
    # At the cap, the stack is written down before the signal ends the process.
    stack = (folder / "stack.txt").open("w")
    faulthandler.register(signal.SIGPROF, stack, all_threads=False, chain=True)
    clock = Clock()
    for case in cases:
        started = clock.now()
        clock.restart()
        session = Session(case, clock, folder)
        outcome, remark = judge(session, settings.seconds, settings.repeat)
        if remark and " = " in case.operation:
            remark = f"Round {session.get('round')}: {remark}"
        pipe.send((outcome, remark, clock.now() - started))


def outcomes(cases, settings):
    """Each case with its outcome, remark and CPU time. A new fork takes over after a cap."""
    context, done = multiprocessing.get_context("fork"), 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "log.csv", np.random.default_rng(0).random((1000, 99)), delimiter=",")
        while done < len(cases):
            ours, theirs = context.Pipe(duplex=False)
            child = context.Process(target=serve, args=(cases[done:], theirs, settings, folder))
            child.start()
            theirs.close()
            try:
                while done < len(cases):
                    yield cases[done], *ours.recv()
                    done += 1
            except EOFError:
                child.join()
                outcome = "hit the cap" if child.exitcode == -signal.SIGPROF else "crashed"
                calls = re.findall(r" in (\w+)\n", (folder / "stack.txt").read_text())
                yield cases[done], outcome, " < ".join(calls[:12]), CALL_CAP
                done += 1
            finally:
                child.kill()


def settled(reports, seconds):
    """The cases that passed in these reports, but for those that a lower limit on time refused."""
    found = set()
    for line in (line for report in reports for line in report.read_text().splitlines()):
        entry = re.match(r"\| `(.*?)` \| ([a-z ]+) \|", line)
        if entry and entry[2] in PASSES and not is_cut_short(line, seconds):
            found.add(entry[1])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("--only", default="", help="a regular expression that a case's description must match")
    add("--dims", type=int, nargs="+", default=DIMENSIONS, help="the dimensions")
    add("--seconds", type=float, default=DEFAULT_SECONDS, help="a lower limit on time")
    add("--repeat", type=float, default=0.1, help="seconds to go on repeating an unchanged call")
    add("--verbose", action="store_true", help="list the cases that pass too")
    add("--resume", type=Path, nargs="+", default=[], help="verbose reports of earlier runs")
    settings = parser.parse_args()
    plt.switch_backend("agg")
    cases = [case for case in all_cases(settings.dims) if re.search(settings.only, str(case))]
    passed = settled(settings.resume, settings.seconds)
    cases = [case for case in cases if str(case) not in passed]

    table("The sweep", "Case", "Outcome", "CPU seconds", "Remark")
    counts = Counter()
    for name in forgotten():
        counts["forgotten"] += 1
        row(f"`{name}`", "forgotten", "", "add it to benchmarks/operations.py")
    for case, outcome, remark, spent in outcomes(cases, settings):
        counts[outcome] += 1
        if settings.verbose or outcome not in PASSES:
            row(f"`{case}`", outcome, f"{spent:.2f}", remark)
    print("\n" + ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items()) + ".")
    sys.exit(bool(counts.keys() - set(PASSES)))


if __name__ == "__main__":
    main()
