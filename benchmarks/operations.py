"""What the sweep calls, written as a user would type it. `n` is the dimension."""

_SETS = {
    "box by rows": "Polytope.box(-ones, ones)",
    "box by generators": "Zonotope.box(-ones, ones)",
    "zonotope": "Zonotope(0 * ones, normal(n, 3 * n) / n)",
    "rows": "Polytope(sphere(6 * n), np.ones(6 * n)) & Polytope.box(-2 * ones, 2 * ones)",
    "points": "Polytope.from_vertices(np.vstack([sphere(4 * n), eye, -eye]))",
    "constrained": "ConstrainedZonotope(0 * ones, normal(n, 3 * n) / n, normal(1, 3 * n), [0.1])",
    "sum": "Polytope(np.vstack([-eye, ones]), np.ones(n + 1)) + Zonotope(0 * ones, normal(n, n))",
    "flat": "Polytope(np.vstack([eye, -eye]), np.ones(2 * n), normal(1, n), [0])",
    "ellipsoid": "(eye + normal(n, n) / n) @ Ellipsoid.ball(0 * ones, 1)",
    "unbounded": "Polytope(np.abs(sphere(3 * n)), np.ones(3 * n))",
    "curved": "Ball(n)",
}

_MATRIX_SETS = {
    "interval": "MatZonotope.box(AB - 0.001 / n, AB + 0.001 / n)",
    "generators": "MatZonotope(AB, 0.001 / n * normal(4, n, n + m))",
    "vertices": "MatPolytope(AB + 0.001 / n * normal(4, n, n + m))",
    "learnt": "DataDrivenSystem(logs, W).models",
}

# An operation runs once for each choice among the kinds of the operands that it depends on.
KINDS = {
    "S": _SETS,
    "T": _SETS,
    "V": {
        "two boxes": "Polytope.box(-ones, ones / 2) | Zonotope.box(-ones / 2, ones)",
        "difference": "Polytope.box(-ones, ones).difference(Polytope(sphere(3), [0.5] * 3))",
        "open": "Polytope(sphere(1), [-1]) | Polytope.from_vertices(sphere(2 * n))",
    },
    "M": _MATRIX_SETS,
    "N": _MATRIX_SETS,
    "box": {"boxes by rows": "Polytope.box", "boxes by generators": "Zonotope.box"},
    "system": {
        "known": "plant",
        "interval": f"UncertainSystem({_MATRIX_SETS['interval']}, W)",
        "vertices": f"UncertainSystem({_MATRIX_SETS['vertices']}, W)",
        "learnt": "DataDrivenSystem(logs, W)",
        "learnt zonotope": "DataDrivenSystem(logs, W, models='zonotope')",
        "outputs": "InputOutputSystem(logs, lags=1, every=1)",
    },
    "mpc": {
        "set-theoretic": "SetTheoreticMPC(system, X, U, 5)",
        "tube": "TubeMPC(system, X, U, 5)",
        "tracking tube": "TubeMPC(system, X, U, 5, tracking=True)",
    },
}

OPERANDS = {
    "m": "(n + 1) // 2",
    "ones": "np.ones(n)",
    "eye": "np.eye(n)",
    "x": "0.001 * normal(n)",
    "F": "expm(0.3 * (np.eye(n, k=1) - np.eye(n, k=-1)))",  # a rotation
    "A": "0.8 * F",
    "B": "0.3 * eye[:, ::2]",
    "AB": "np.hstack([A, B])",
    "X": "box(-4 * ones, 4 * ones)",
    "U": "box(-np.ones(m), np.ones(m))",
    "W": "box(-0.001 * ones, 0.001 * ones)",
    "cube": "Zonotope.box(-ones, ones)",
    "target": "box(-ones, ones)",
    "plant": "LinearSystem(A, B, W)",
    "K": "plant.lqr()",
    "level": "np.linalg.solve(eye - A, B @ np.full(m, 0.1))",
    "flow": "ContinuousSystem(np.eye(n, k=1) - np.eye(n, k=-1) - 0.5 * eye, B, W)",
    "tube": "flow.reach(target, U, 5, 0.1)",
    "observer": "SetEstimator(system, eye[::2], 0.1 * U, X, 3)",
    "logs": "plant.collect(X, U, trajectories=5 * n, steps=10, rng=0)",
    "log": "Trajectory(normal(101, n), normal(100, m))",
    "run": "mpc.simulate(plant, x, 10, rng=0)",
    "loop": "mpc.start()",
    "partial": "Trajectory(long.x[:, ::2], long.u)",
    "long": "plant.collect(X, U, steps=2000, rng=0)[0]",
    "rig": "InputOutputSystem(partial)",
    "plan": "TubeMPC(system, X, U, 5).plan(x)",
    "law": "TubeMPC(system, X, U, 1).to_explicit()",
    "report": "mpc.verify(2, rng=0)",
}

# These take long to build, so one serves all the operations on it. All others are built afresh.
SHARED = ("rig", "mpc", "law", "run", "report")

# The public classes whose members are reached through each operand.
BASES = {
    "S": "ConvexSet",
    "V": "PolyUnion",
    "M": "MatrixSet",
    "system": "UncertainSystem",
    "mpc": "Controller",
    "run": "Run",
    "loop": "Loop",
    "plan": "Plan",
    "law": "ExplicitLaw",
    "flow": "ContinuousSystem",
    "tube": "SetSequence",
    "observer": "SetEstimator",
    "log": "Trajectory",
    "report": "VerificationReport",
}

# An assignment feeds its result back in. Kinds that lack an attribute are passed over.
OPERATIONS = """
S.dim
S.A, S.b, S.Ae, S.be
S.center, S.generators
S.center, S.Ae, S.be
S.order
Polytope.empty(n).bounds()
S.support(normal(n))
S.bounds()
S.is_empty(), S.is_bounded(), S.is_full_dim()
normal(n) / 2 in S
S.contains(normal(100, n) / 2)
S.nearest(3 * normal(n))
S.sample(100, rng=0)
S.vertices()
S.vertices(engine='cdd')
S.vertices_and_rays()
S.volume()
S.to_polytope()
S.to_polytope(engine='cdd')
S.minimal()
S.inner_polytope()
S.outer_polytope()
S.chebyshev_ball()
S.inner_zonotope()
S.inner_zonotope(normal(n, 2 * n))
S.outer_zonotope(), S.outer_zonotope(3)
S.inner_ellipsoid()
S.outer_ellipsoid()
S.center, S.shape
S.distance(3 * normal(n))
S.distance(T + 3 * ones)
S | T
S.difference(T / 2)
(S + T).inner_ellipsoid(), (S + T).outer_ellipsoid()
(S & T).inner_ellipsoid(), (S & T).outer_ellipsoid()
(S - 0.01 * T).inner_ellipsoid()
S.reduce_outer(2), S.reduce_outer(2, 'tight'), S.reduce_inner(2)
S[: n - 1]
S.project([0, 1]).to_polytope()
S.project([0, 1], engine='cdd')
S.slice([0], [0.1])
S.preimage(normal(n, n + 1))
normal(n + 1, n) @ S
S.plot()
S.plot([0, 1, 2][:n])
repr(S), S._repr_html_()
save(file, S), load(file)
save_matlab(mat_file, {'S': S}), load_matlab(mat_file)
S + T
S - 0.1 * T
S & T
S * T
S.convex_hull(T)
0.1 * S <= T
S >= T
S == T
S < 2 * S, S > S / 2
S = F @ S
S = x - (x + -S)
S = S.preimage(F)
S = S + S
S = F @ S + 0.1 * T
S = (F @ S + Zonotope.box(-ones, ones)).reduce_outer(5) if S.order else S
S = S - 0.001 * T
S = F @ S & T
S = S & S.preimage(A)
S = S & S.preimage(F)
S = (F @ S).convex_hull(T)
S = S.convex_hull(A @ S)
S = (S * Zonotope.box([-1], [1]))[1:]
S = ((F @ S - W).inner_ellipsoid() + B @ U).inner_ellipsoid() if S.shape.size else S
S = (F @ S + 0.1 * cube & cube).reduce_outer(5) if S.generators.size + S.Ae.size else S

PolyUnion([V, X]).parts, V.dim
V.is_empty(), V.is_bounded(), V.is_full_dim(), V.bounds(), V.support(ones)
x in V, V.contains(normal(100, n))
V.nearest(3 * ones), V.distance(3 * ones), V.distance(target + 3 * ones)
V.volume()
V.sample(100, rng=0)
V.merge()
V.convex_hull()
V.outer_ellipsoid()
V[: n - 1], V.project([0]), V.slice([0], [0.1]), V.preimage(F)
V + W, V * U, x - (-V / 2)
V - W
V <= X, V >= W, V < 2 * V, V > V / 2, V == V + 0 * x
V.plot()
repr(V), V._repr_html_()
save(file, V), load(file)
save_matlab(mat_file, {'V': V}), load_matlab(mat_file)
V = F @ V
V = V | F @ V
V = V & F @ V
V = V.difference(normal(n) / 2 + 0.1 * target)

M.center, M.generators
M.flatten()
M.is_empty()
M.bounds()
M.support(normal(n, n + m)), M.support_point(AB), M.support_points(normal(3, n, n + m))
AB in M, M.contains(AB + 0.001)
M.sample(10, rng=0)
M.vertices()
M.to_mat_polytope()
M.reduce_outer(1)
M.project([(0, 0), (1, 1)])
M.plot()
repr(M), M._repr_html_()
save(file, M), load(file)
M + N
(M & N).bounds()
M[:, :n].bounds()
M - 0.1 * (N - AB)
M <= N, M >= N
M == N
M @ normal(n + m), M @ normal(n + m, 2)
M @ (X * U)
M = AB - (AB + -(2 * M * 1 / 2))
M = F @ M
M = M + MatZonotope.box(-AB * AB, AB * AB)

system.nominal, system.lqr()
system.step(x, np.zeros(m))
system.collect(X, U, rng=0)
LinearSystem.from_statespace(StateSpace(A, B, eye, 0 * B), W, dt=0.1)
system.n_transitions, system.residuals(), system.validate(logs)
system.state(x), system.summary()
InputOutputSystem(logs)
rig.summary(), rig.validate(partial), rig.plot(), rig._repr_html_(), save(file, rig), load(file)
TubeMPC(rig, X[::2], U, 5, tracking=True).start()(x[::2], setpoint=ones[::2])
TubeMPC(rig, X[::2], U, 5, tracking=True, dU=U).start()(x[::2])
TubeMPC(system, X, U, 5, tracking=True, dU=U, dR=1).start()(x)
SetTheoreticMPC(rig, X[::2], U, 5).simulate(rig, x[::2], 10, rng=0).plot()
TubeMPC(rig, X[::2], U, 5).verify(2, rng=0)
TubeMPC(DataDrivenSystem(logs, W, W), X, U, 5).band
DataDrivenSystem(logs, W, 0.001 * S).W if S.is_bounded() and n <= 3 else None
system.plot()
repr(system), system._repr_html_()
save(file, system), load(file)
system.pre_augmented(target, U, X)
system.pre(target, U, X)
system.pre(target, U, X).b
system.post(target, U)
plant.pre(S, U, X)
plant.post(S, U)
system.reach(target, U, 100)
plant.reach(S, U, 100, C=eye[:2])
system.minimal_invariant_set(K)
system.maximal_invariant_set(K, X, U)
system.maximal_control_invariant_set(X, U)
target = system.pre(target, U, X)
target = system.post(target, U)
system.steady_input(level), system.minimal_invariant_set(K, setpoint=level)
LinearSystem(A, W=W).maximal_invariant_set(X)
system.controllable_sets(target, U, 3, X)[-1]
system.inner_controllable_sets(target, U, 20, X)[-1]
plant.inner_controllable_sets(S, U, 5)[-1]
plant.inner_controllable_sets(0.1 * target, U, 5, S)[-1]

flow.reach(S, U, 1, 0.1)[-1]
flow.reach(S, U, 1, 0.1, C=eye[:2])[-1]
ContinuousSystem(A - eye, W=S if S.is_bounded() else W).reach(x, 1, 0.1)[-1]
ContinuousSystem(A - eye, W=S if S.is_bounded() else W).discretize(1).W
flow.discretize(0.1), flow.from_statespace(StateSpace(A, B, eye, 0 * B))
repr(flow), flow._repr_html_(), save(file, flow), load(file)
SetSequence(tube).times, tube.times, tube.bounds(), tube[::2], tube.copy()
tube.plot(), tube.plot_over_time()
repr(tube), tube._repr_html_(), save(file, tube), load(file)
x = observer.update(np.zeros(m)) and observer.predict(np.zeros(m))
SetEstimator(plant, eye[::2], U, S, 3).predict(U) if S.is_bounded() else None
observer.system, observer.C, observer.V, observer.order, observer.estimate
repr(observer), observer._repr_html_(), save(file, observer), load(file)

log.n_states, log.n_inputs, log.n_transitions, log.transitions(), log.subsample(2)
log.plot()
repr(log), log._repr_html_()
save(file, log), load(file)
read_table(csv_file), read_log(csv_file, list(range(n)), [n])
limits.current()

SetTheoreticMPC(system, X, U, 5, method='polytope') if n <= 5 else None
SetTheoreticMPC(system, X, U, 5, method='zonotope')
SetTheoreticMPC(system, X, U, 5, method='lifted')
SetTheoreticMPC(plant, X, U, 100)
mpc.domain
mpc.band
mpc.terminal
mpc.index(x)
mpc.K, mpc.law(x), mpc(x), mpc.filter(x, np.ones(m))
mpc.plan(x)
mpc.export_c(file.parent, 'loop') if isinstance(mpc, TubeMPC) else None
mpc.export_c(file.parent, 'loop', 'float') if isinstance(mpc, TubeMPC) else None
None if getattr(mpc, 'tracking', True) else mpc.to_explicit()
ExplicitLaw(law.online), law.regions, law.F, law.g, law.domain, law.locate(x), law(x)
law.plot(), law.plot_input(), repr(law), law._repr_html_()
law.export_c(file.parent, 'law'), save(file, law), load(file)
law.verify(2, rng=0)
plan.tube, plan.plot(), plan._repr_html_()
loop(x), loop(100 * ones), loop(None), loop(x, proposed=9 * np.ones(m)), loop.run, repr(loop)
loop.load, loop.target
TubeMPC(plant, X, U, 100)(x)
TubeMPC(plant, X, U, 5, terminal=S).domain
TubeMPC(plant, S, U, 5).start()(x) if S.is_full_dim() else None
TubeMPC(system, X, U, 5, tracking=True)(x, setpoint=9 * normal(n))
mpc.simulate(plant, x, 100, rng=0)
mpc.verify(2, rng=0)
mpc.plot()
repr(mpc), mpc._repr_html_()
save(file, mpc), load(file)
run.steps_to_terminal, run.to_trajectory(), repr(run), run._repr_html_()
run.plot()
run.animate()
report.ok, repr(report)
"""

# `save` and `load` call these for every controller.
CALLED_INDIRECTLY = ("saved_as", "to_saved", "from_saved")

# Most results are lazy, so each set that an operation returns is also asked these.
QUERIES = ("repr(result)", "result.support(np.ones(result.dim))", "np.zeros(result.dim) in result")

# For each phrase of advice, in lower case, what a user would try next on the set concerned.
REMEDIES = {
    "support()": "result.support(np.ones(result.dim))",
    "bounds()": "result.bounds()",
    "contains()": "result.contains(np.zeros(result.dim))",
    "projection": "outline(result[:2])",
    "reduce_outer(1)": "type(result) is Zonotope and result.reduce_outer(1).to_polytope()",
    "inner_ellipsoid()": "result.inner_ellipsoid()",
    "outer_ellipsoid()": "result.outer_ellipsoid()",
    "reduce_inner(1)": "type(result) is Zonotope and result.reduce_inner(1).volume()",
}

_INNER_STEPS = r"\2inner_controllable_sets(\3, 5, X)[-1]"

# Advice that changes the operation itself: the phrase, and how the operation is then written.
REWRITES = {
    "leave out `terminal`": (", terminal=S", ""),
    "enclose each in the box": (r"^(\w+) = (.*)", r"\1 = Polytope.box(*(\2).bounds())"),
    "outer_ellipsoid() as you build it": (r"^(\w+) = (.*)", r"\1 = (\2).outer_ellipsoid()"),
    "use inner_controllable_sets": (r"\.controllable", ".inner_controllable"),
    "inner_controllable_sets, which": (r"(.* = )?(.*)pre\((.*), X\)", _INNER_STEPS),
    "enclose the union in the box": (r"^V = (.*)", r"V = Polytope.box(*(\1).bounds())"),
    "use the default engine": (", engine='cdd'", ""),
    "compare their supports": ("S == T", "S.support(ones) == T.support(ones)"),
    'use method="lifted"': (r"(U, \d+)(, method='\w+')?", r"\1, method='lifted'"),
    "take settheoreticmpc": (r".+", "SetTheoreticMPC(system, X, U, 50, method='lifted').sets[-1]"),
    "count the model error": (r"^system", "LinearSystem(A, B, W + Zonotope.box(-error, error))"),
    "fewer matrices or entries": (r".+", "M.support(AB), M.project([(0, 0)]).bounds()"),
    "or use support_point()": (r".+", "M.support_point(AB)"),
    "use support() or project()": (r".+", "M.support(AB), M.project([(0, 0)]).bounds()"),
    "use support(), bounds() or sample()": (r".+", "M.support(AB), M.bounds(), M.sample(1)"),
    "use support(), bounds(), contains()": (r"(?<=\))\.b$", ""),
    "x.to_polytope().inner_zonotope()": ("plant, S,", "plant, S.to_polytope().inner_zonotope(),"),
    "system's post()": (r".+", "UncertainSystem(M, W).post(X, U)"),
    "call the tubempc itself": (r".+", "TubeMPC(system, X, U, 5)(x)"),
    "fewer points at once": (r"normal\(100, n\)", "normal(1, n)"),
}

# Advice to use simpler operands, which is tried with these kinds.
ADVICE_TO_SIMPLIFY = (
    "fewer dimensions, facets",
    "simpler sets",
    "a set with fewer facets",
    "fewer parts",
    "and a matzonotope",
)
SIMPLEST = {
    "V": "two boxes",
    "S": "box by rows",
    "T": "box by rows",
    "M": "interval",
    "N": "interval",
    "system": "interval",
}
