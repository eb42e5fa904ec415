"""Plants whose model is known to lie in a set."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, DimensionError
from ..matrix_sets import MatPolytope, MatrixSet, MatZonotope, matrix_form_of, matrix_set_with
from ..numerics.arguments import as_count, as_positive, as_vector, as_weight
from ..numerics.arrays import Array
from ..numerics.zeros import given_matrix
from ..reachability import Dynamics, SetSequence, controllable, invariant
from ..reachability.dynamics import checked_disturbances, skipping_inputs, zonotope_if_box
from ..reachability.feedback import lqr_gain, spectral_radius, steady_input
from ..reachability.invariant import minimal_invariant_set
from ..runtime.budget import Progress, budget
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form
from .forward import output_sets, warn_if_slow
from .trajectory import checked_names, default_names

if TYPE_CHECKING:
    from .linear import LinearSystem

_FORWARD_ORDER = 50
_CHEAPER_STEP = "use zonotopes or boxes, and a MatZonotope"


def _checked_margin(margin: float) -> float:
    share = float(as_vector(margin, "margin", 1)[0])
    if not 0 <= share < 1:
        raise DataError(f"margin is a share of the set's size, from 0 to below 1; got {share:g}.")
    return share


class UncertainSystem(Value):
    """The plant x+ = A x + B u + w, where [A B] is only known to lie in a set of matrices.

    All results hold for every model and every disturbance, even if the model changes from step to
    step. `LinearSystem` and `DataDrivenSystem` are special cases, and have all of these methods.
    If the plant has no input, the models are square, and every argument U or K is left out.

    Args:
        models: The set of the matrices [A B], such as a `MatZonotope` or a `MatPolytope`. For
            learnt models and prior knowledge together, pass ``system.models & prior``.
        W: The bounded set of the disturbances w, or None if there are none.
        offset: Whether each model has a constant term as its last column, [A B offset].

    Raises:
        DimensionError: If the models have too few columns for A, or W does not match their rows.
        DataError: If the model set or W is empty or unbounded.

    Warns:
        UserWarning: If the models were learnt with an offset, and `offset` is False.

    Example:
        >>> from setreach import MatPolytope, Polytope, UncertainSystem
        >>> system = UncertainSystem(MatPolytope([[[1, 1]], [[2, 1]]]), Polytope.box([-0.5], [0.5]))
        >>> target, U = Polytope.box([-2], [2]), Polytope.box([-1], [1])
        >>> system.pre(target, U) == Polytope.box([-1.25], [1.25])
        True
    """

    models: MatrixSet
    """The set of the matrices [A B], or [A B offset]."""
    W: ConvexSet
    """The set of the disturbances."""
    n_states: int
    """The number of states."""
    n_inputs: int
    """The number of inputs."""
    state_names: tuple[str, ...]
    """A name for each state."""
    input_names: tuple[str, ...]
    """A name for each input."""

    def __init__(self, models: MatrixSet, W: ConvexSet | None, *, offset: bool = False) -> None:
        if not isinstance(models, MatrixSet):
            raise TypeError(
                "models must be a MatrixSet of matrices [A B], such as a MatZonotope; for one "
                "known model, use LinearSystem(A, B, W)."
            )
        states, columns = matrix_form_of(models).shape
        inputs = columns - states - bool(offset)
        if inputs < 0:
            raise DimensionError(
                f"The models have shape {models.shape}, which leaves too few columns for a square "
                f"A: pass matrices [A B{' offset' * bool(offset)}], with one row for each state."
            )
        if models.is_empty():
            raise DataError(
                "The model set is empty: pass one that holds the plant. If it is system.models & "
                "prior, the data contradict the prior, as no model in it explains them within W. "
                "Compare the prior with system.models.bounds(), and loosen it or enlarge W."
            )
        if not matrix_form_of(models).is_bounded:
            raise DataError(
                "The model set is unbounded: give every entry finite bounds, or use it as a prior "
                "on learnt models, as in system.models & prior."
            )
        if matrix_form_of(models).has_learnt_offset and not offset:
            message = (
                "The last column of these models was learnt as an offset, but now counts as an "
                "input: pass offset=True."
            )
            warnings.warn(message, stacklevel=2)
        W = checked_disturbances(W, states)
        self._assign(
            models=models,
            W=W,
            n_states=states,
            n_inputs=inputs,
            state_names=default_names("x", states),
            input_names=default_names("u", inputs),
            _dynamics=Dynamics(models, W, bool(offset)),
        )

    _dynamics: Dynamics

    def __repr__(self) -> str:
        sizes = f"states={self.n_states}, inputs={self.n_inputs}"
        return f"{type(self).__name__}({sizes}, models={self.models!r})"

    @property
    def nominal(self) -> LinearSystem:
        """A central model, with the same `W`."""
        return self._nominal

    @cached_property
    def _nominal(self) -> LinearSystem:
        from .linear import LinearSystem

        plant = self._dynamics
        nominal = LinearSystem(plant.A, plant.B, self.W, plant.offset if plant.has_offset else None)
        name_signals(nominal, self.state_names, self.input_names)
        return nominal

    def pre_augmented(
        self, target: ConvexSet, U: ConvexSet | None = None, X: ConvexSet | None = None
    ) -> Polytope:
        """The pairs (x, u) that lead into `target` under every model and disturbance.

        This is the augmented robust one-step controllable (ROSC) set of Attar and Lucia (2023),
        {(x, u) in X × U : M [x; u] + w in target for all M and w}, their equation (28). Its
        projection on x is `pre`.

        Args:
            target: The set that the next state must lie in. Its facets must be few enough to list.
            U: The input constraints.
            X: The state constraints; by default there are none.

        Returns:
            The exact set, with the states first. For an uncertain model it is implicit: each query
            adds only the worst-case models that it runs into.

        Raises:
            DimensionError: If a set does not have the plant's dimension.
            LimitError: If the facets of a set are too many to list.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> pairs = plant.pre_augmented(Polytope.box([-1], [1]), U=Polytope.box([-1], [1]))
            >>> [0.9, -1] in pairs, [0.9, 0] in pairs
            (True, False)
        """
        U, X = skipping_inputs(self.n_inputs, U, X)
        target = self._dynamics.checked_states(target, "target")
        base = self._dynamics.state_input_set(X, U)
        if target.is_empty():
            return Polytope.empty(base.dim)
        plant = self._without_roundoff(target, U, X)
        rows = plant.rows_into(*controllable.target_rows(target))
        return set_of(plant.restrict(base, rows), Polytope)

    def pre(
        self, target: ConvexSet, U: ConvexSet | None = None, X: ConvexSet | None = None
    ) -> Polytope:
        """The states that one input takes into `target`, whatever the model and the disturbance.

        This is the robust one-step controllable (ROSC) set of Attar and Lucia (2023). It is the
        projection of `pre_augmented`, so the input may depend on the state but not on the model.

        Args:
            target: The set that the next state must lie in. Its facets must be few enough to list.
            U: The input constraints.
            X: The state constraints; by default there are none.

        Returns:
            The exact set, which may be empty.

        Raises:
            DimensionError: If a set does not have the plant's dimension.
            LimitError: If the facets of a set are too many to list.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> plant.pre(Polytope.box([-1], [1]), U=Polytope.box([-1], [1])).bounds()
            (array([-0.95]), array([0.95]))
        """
        return self.pre_augmented(target, U, X)[: self.n_states]

    def controllable_sets(
        self,
        target: ConvexSet,
        U: ConvexSet | None = None,
        steps: int | None = None,
        X: ConvexSet | None = None,
    ) -> SetSequence:
        """Exactly the states that can be steered into `target` in 0, 1, ..., `steps` steps.

        Each set is the `pre` of the one before, so each input may depend on the state that it
        meets (Borrelli et al., 2017). Every step lists facets, which suits up to about three
        states. A known plant without disturbances needs none, and may have any size.

        Args:
            target: The set that the last state must lie in. It need not be invariant.
            U: The input constraints.
            steps: The largest number of steps.
            X: The constraints on every state before the last; by default there are none.

        Returns:
            A list whose entry j holds the states that reach the target at step j, whatever the
            models and the disturbances. Entry 0 is the target, and later ones may be empty.

        Raises:
            DimensionError: If a set does not have the plant's dimension.
            LimitError: If one step has too many facets; `inner_controllable_sets` lists none.
            InexactError: If the target, U or X is curved.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> sets = plant.controllable_sets(Polytope.box([-1], [1]), Polytope.box([-1], [1]), 2)
            >>> sets.bounds()[1].ravel()
            array([1.   , 0.95 , 0.925])
        """
        return self._backward(controllable.exact_sets, target, U, steps, X)

    def inner_controllable_sets(
        self,
        target: ConvexSet,
        U: ConvexSet | None = None,
        steps: int | None = None,
        X: ConvexSet | None = None,
    ) -> SetSequence:
        """Sets inside the `controllable_sets`, for any number of states and any target.

        Entry j holds the states with a plan of j inputs for the nominal model, under constraints
        that leave room to answer each disturbance by linear feedback (Chisci et al., 2001). The
        model error counts as a disturbance. One input takes any state of entry j into entry j - 1.
        A curved target, U or X is replaced by a polytope inside it.

        Args:
            target: The set that the last state must lie in. It need not be invariant.
            U: The input constraints.
            steps: The largest number of steps.
            X: The constraints on every state before the last; by default there are none.

        Returns:
            The target, and then one implicit `Polytope` for each step, of which each query is an
            LP. They are exact for a known plant without disturbances. Otherwise they may be empty
            where the exact sets are not.

        Raises:
            DimensionError: If a set does not have the plant's dimension.
            UnboundedError: If the model is uncertain, and nothing bounds the states or the inputs.
            LimitError: If the constraints of so many steps pass the limit ``entries``.

        Example:
            >>> import numpy as np
            >>> from setreach import LinearSystem, Polytope
            >>> box = Polytope.box([-1] * 30, [1] * 30)
            >>> plant = LinearSystem(np.eye(30), 0.1 * np.eye(30), 0.01 * box)
            >>> round(plant.inner_controllable_sets(box, box, 10)[10].support(np.eye(30)[0]), 6)
            1.9
        """
        return self._backward(controllable.inner_sets, target, U, steps, X)

    def _backward(
        self, method: Callable[..., list[Form]], target: ConvexSet, *arguments: object
    ) -> SetSequence:
        plant = self._dynamics
        U, steps, X = skipping_inputs(self.n_inputs, *arguments)
        target = plant.checked_states(target, "target")
        U = plant.inputs_if_any(U)
        X = None if X is None else plant.checked_states(X, "X")
        plant = self._without_roundoff(target, U, X)
        forms = method(plant, target, U, X, as_count(steps, "steps"))
        sets = [target, *(set_of(form, Polytope) for form in forms)]
        return SetSequence(sets, backward=True, state_names=self.state_names)

    def post(self, S: ConvexSet | ArrayLike, U: ConvexSet | ArrayLike | None = None) -> ConvexSet:
        """A set that holds every next state from S, under every input in U.

        Args:
            S: The set of the present states, or one state.
            U: The set of the inputs, or one input.

        Returns:
            The convex hull of the next states if the models are a `MatPolytope` and the vertices of
            S × U are few enough to list. Otherwise it is an enclosure (Alanwar et al., 2021), which
            has an order of at most 50 if it is a zonotope.

        Raises:
            DimensionError: If a set does not have the plant's dimension.
            LimitError: If a hull has too many vertices, or takes longer than the limit ``seconds``.

        Example:
            >>> from setreach import MatPolytope, Polytope, UncertainSystem
            >>> system = UncertainSystem(MatPolytope([[[1, 1]], [[2, 1]]]), None)
            >>> system.post(Polytope.box([1], [2]), Polytope.box([0], [1])).bounds()
            (array([1.]), array([5.]))
        """
        pairs = zonotope_if_box(self._dynamics.states_or_point(S, "S"))
        if (inputs := self._dynamics.inputs_or_point(U)) is not None:
            pairs = pairs * zonotope_if_box(inputs)
        if self._dynamics.has_offset:
            pairs = pairs * Zonotope([1.0], [])
        is_plain = not pairs.is_empty() and pairs.is_bounded()
        with budget("This step", _CHEAPER_STEP):
            quickly = self._dynamics.model_form.times_quickly
            products = quickly(pairs) if is_plain else self.models @ pairs
        following = products + zonotope_if_box(self.W)
        if isinstance(following, Zonotope):
            return following.reduce_outer(_FORWARD_ORDER)
        return following

    def reach(
        self,
        X0: ConvexSet | ArrayLike,
        U: ConvexSet | ArrayLike | None = None,
        steps: int | None = None,
        *,
        C: ArrayLike | None = None,
    ) -> SetSequence:
        """Sets that hold all the states that can be reached from X0, one for each step.

        Args:
            X0: The set of the first states, or one state.
            U: The set of the inputs, or one constant input.
            steps: The number of steps.
            C: A matrix with one row for each output y = C x. The sets are then those of the
                outputs, and none of the states is built. The model must be known.

        Returns:
            A list of X0, and then the `post` of each set in turn, so ``steps + 1`` sets in all.
            With `C`, each is a `Zonotope` with the exact bounds of the outputs. It is their exact
            set if X0, U and W are zonotopes, boxes or points, and otherwise holds it.

        Raises:
            DimensionError: If a set or `C` does not have the plant's dimension.
            LimitError: If one step lists too many vertices, or takes longer than ``seconds``.
            DataError: With `C`, if the model is uncertain or the outputs overflow.
            UnboundedError: With `C`, if X0 or U is unbounded.

        Warns:
            UserWarning: If the model is known, and so large that this will be slow without `C`.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> sets = plant.reach([0], Polytope.box([-1], [1]), steps=2)
            >>> sets[2].bounds()
            (array([-3.3]), array([3.3]))
            >>> plant.reach([0], Polytope.box([-1], [1]), steps=2, C=[10])[2].bounds()
            (array([-33.]), array([33.]))
        """
        U, steps = skipping_inputs(self.n_inputs, U, steps)
        first = self._dynamics.states_or_point(X0, "X0")
        U = self._dynamics.inputs_or_point(U)
        count = as_count(steps, "steps")
        if C is not None:
            return output_sets(self._dynamics, C, first, U, count)
        if self._dynamics.is_known:
            warn_if_slow(self._dynamics, count, is_continuous=False)
        sets = SetSequence([first], state_names=self.state_names)
        with Progress("Reaching", count, cheaper=_CHEAPER_STEP) as progress:
            for _ in range(count):
                sets.append(self.post(sets[-1], U))
                progress.advance()
        return sets

    def lqr(self, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> Array:
        """The gain of the linear quadratic regulator (LQR) for the nominal model.

        The feedback u = -K x minimises the sum of x'Q x + u'R u over all steps. The default
        weights suit signals of similar sizes. For others, take one over the square of each range.

        Args:
            Q: The weight on the state: a number, a diagonal or a matrix. The default is 1.
            R: The weight on the input, likewise.

        Returns:
            K, with one row for each input and one column for each state.

        Raises:
            InfeasibleError: If no gain stabilises the model, or Q does not weigh an unstable mode.
            DataError: If a weight is not symmetric and positive semidefinite.

        Example:
            >>> from setreach import LinearSystem
            >>> LinearSystem([[1.0]], [[1.0]]).lqr().round(3)
            array([[0.618]])
        """
        self._dynamics.require_inputs("leave K out wherever a gain is asked for")
        Q = as_weight(1.0 if Q is None else Q, "Q", self.n_states)
        R = as_weight(1.0 if R is None else R, "R", self.n_inputs)
        return lqr_gain(self.nominal.A, self.nominal.B, Q, R)

    def steady_input(self, setpoint: ArrayLike, U: ConvexSet | None = None) -> Array:
        """The input that holds the nominal model at a set point, with w at the middle of W.

        With a set point, the invariant sets are those of u = steady_input - K (x - setpoint).

        Args:
            setpoint: The state to be held.
            U: The input constraints. They matter only where several inputs have the same effect,
                of which one in U is then taken.

        Returns:
            The input. If none holds the set point exactly, it is the best by least squares.

        Warns:
            UserWarning: If the state then moves off faster than W and the model error explain.

        Example:
            >>> from setreach import LinearSystem
            >>> LinearSystem([[0.5]], [[2.0]]).steady_input([8])
            array([2.])
        """
        return self._feedforward(np.zeros((self.n_inputs, self.n_states)), setpoint, U)

    def _feedforward(self, K: Array, setpoint: ArrayLike, U: ConvexSet | None) -> Array:
        """The constant in u = constant - K x that regulates to the set point."""
        point = as_vector(setpoint, "setpoint", self.n_states)
        U = None if U is None else self._dynamics.checked_inputs(U)
        return steady_input(self._dynamics, point, U) + K @ point

    def minimal_invariant_set(
        self,
        K: ArrayLike | None = None,
        *,
        alpha: float | None = None,
        eps: float | None = None,
        setpoint: ArrayLike | None = None,
    ) -> ConvexSet:
        """An invariant set under u = -K x that closely holds the smallest one.

        This is Algorithm 1 of Raković et al. (2005). With F = A - B K, it sums W, F W, F² W, ...
        until F^s W lies in alpha W, and enlarges the sum by 1 / (1 - alpha). A flat W is first
        thickened slightly. For an uncertain model, W also takes in a bound on the model error over
        the set, and the accuracy refers to that larger W.

        Args:
            K: The gain, with one row for each input.
            alpha: The accuracy as a share, between 0 and 1. The default is 0.01.
            eps: Instead of `alpha`, the largest distance to the smallest set. It applies to every
                axis in that axis's own unit, so prefer `alpha` where the units differ.
            setpoint: If it is given, the feedback is u = `steady_input` - K (x - setpoint).

        Returns:
            The set. It is usually a `Zonotope` if W is a zonotope or a box, and otherwise a sum
            that is carried out only when its vertices or facets are asked for.

        Raises:
            InfeasibleError: If K does not stabilise the plant, or the model error is too large.
            LimitError: If the closed loop is so slow that the sum passes the limit ``series``.
            DataError: If both `alpha` and `eps` are given, or one is out of range.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> plant.minimal_invariant_set([[1.5]]).bounds()[1].round(2)
            array([0.2])
        """
        if alpha is not None and eps is not None:
            raise DataError("alpha and eps set the same accuracy: pass only one of them.")
        if alpha is not None and (alpha := as_positive(alpha, "alpha")) >= 1:
            raise DataError(f"alpha must lie between 0 and 1; got {alpha:g}.")
        eps = None if eps is None else as_positive(eps, "eps")
        with budget("This invariant set", "use a larger alpha or eps, or a faster gain"):
            plant = self._dynamics
            gain = self._dynamics.checked_gain(K)
            if setpoint is not None:
                plant = plant.with_input_added(self._feedforward(gain, setpoint, None))
            return minimal_invariant_set(plant, gain, alpha or 0.01, eps)

    def maximal_invariant_set(
        self,
        K: ArrayLike | ConvexSet | None = None,
        X: ConvexSet | None = None,
        U: ConvexSet | None = None,
        *,
        margin: float = 0.0,
        setpoint: ArrayLike | None = None,
    ) -> Polytope:
        """The states from which u = -K x keeps x in X and u in U for ever.

        The states that can leave in one step are removed until none is left (Kolmanovsky and
        Gilbert, 1998). If that ends only in the limit, the result is the set for a W that is
        larger by 2e-8 of the set's size, so it is always invariant.

        Args:
            K: The gain, with one row for each input.
            X: The state constraints.
            U: The input constraints; by default there are none.
            margin: A share of the set's size, such as 0.02, by which to enlarge W. The result is
                smaller but has far fewer facets, which uncertain models of three or more states
                need. If it is more than one step can shrink the set by, nothing is left.
            setpoint: If it is given, the feedback is u = `steady_input` - K (x - setpoint).

        Returns:
            The set, which may be empty.

        Raises:
            LimitError: If the iteration does not settle within the limits. The message names
                another way, and a margin only if it has been tried and works.
            SolverError: If round-off decides the set, as it can when the equilibrium lies on the
                very edge of X or U.
            DimensionError: If an argument does not have the plant's dimension.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> X, U = Polytope.box([-5], [5]), Polytope.box([-3], [3])
            >>> plant.maximal_invariant_set([[1.5]], X, U).bounds()
            (array([-2.]), array([2.]))
        """
        gain, X = skipping_inputs(self.n_inputs, K, X)
        X = self._dynamics.checked_states(X, "X")
        U = None if U is None else self._dynamics.checked_inputs(U)
        K = given_matrix(self._dynamics.checked_gain(gain), form_of(X).sizes, may_refuse=False)
        margin = _checked_margin(margin)
        plant = self._without_roundoff(X, U, X)
        constant = np.zeros(self.n_inputs)
        if setpoint is not None:
            constant = self._feedforward(K, setpoint, U)
            plant = plant.with_input_added(constant)
        A, B = self.nominal.A, self.nominal.B
        if spectral_radius(A + B @ K) < 1 < spectral_radius(A - B @ K):
            message = "Only -K stabilises the plant: gains mean u = -K x here, unlike in MPT3."
            warnings.warn(message, stacklevel=2)
        admissible = form_of(X).halfspaces
        if U is not None:
            H, h = form_of(U).halfspaces.inequalities
            admissible = admissible.with_rows(-H @ K, h - H @ constant)
        return set_of(invariant.largest_invariant(plant, K, admissible, margin), Polytope)

    def maximal_control_invariant_set(
        self, X: ConvexSet, U: ConvexSet | None = None, *, margin: float = 0.0
    ) -> Polytope:
        """The states from which some inputs in U keep x in X for ever.

        It applies `pre` to X until the set no longer shrinks (Borrelli et al., 2017). Each step
        lists vertices, so it suits up to three or four states. As in `maximal_invariant_set`, the
        result is invariant even if the iteration ends only in the limit.

        Args:
            X: The state constraints.
            U: The input constraints.
            margin: A share of the set's size by which to enlarge W, for a set with fewer facets.

        Returns:
            The set, which may be empty.

        Raises:
            LimitError: If the iteration does not settle within the limits. The message names
                another way, and a margin only if it has been tried and works.
            DimensionError: If an argument does not have the plant's dimension.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> X, U = Polytope.box([-5], [5]), Polytope.box([-1], [1])
            >>> plant.maximal_control_invariant_set(X, U).bounds()[1].round(4)
            array([0.9])
        """
        if self._dynamics.inputs_if_any(U) is None:
            return self.maximal_invariant_set(X=X, margin=margin)
        X = self._dynamics.checked_states(X, "X")
        U = self._dynamics.checked_inputs(U)
        plant = self._without_roundoff(X, U, X)
        states = form_of(X).halfspaces
        inputs = form_of(U).halfspaces
        margin = _checked_margin(margin)
        return set_of(invariant.largest_control_invariant(plant, states, inputs, margin), Polytope)

    def _without_roundoff(
        self, target: ConvexSet, U: ConvexSet | None, X: ConvexSet | None
    ) -> Dynamics:
        """The plant for a step from X into the target, without the round-off in its zeros.

        Only the sets tell that from a weak coupling, so the model itself stays as it was given.
        """
        plant = self._dynamics
        models = self.models
        if plant.learnt_as or not isinstance(models, MatZonotope | MatPolytope):
            return plant

        def sizes() -> Array:
            after = form_of(target).sizes()
            inputs = np.zeros(self.n_inputs) if U is None else form_of(U).sizes()
            # A state on which the sets are flat or open is still as large as it can be moved.
            before = after + np.abs(plant.B) @ inputs + form_of(self.W).sizes()
            if X is not None:
                before = np.maximum(before, form_of(X).sizes())
            return np.concatenate([before, inputs, [1.0] * plant.has_offset, after])

        # Each row of x+ = M z is judged as a whole, with the next state as one of its terms.
        rows = np.hstack([np.abs(models.bounds()).max(axis=0), np.eye(self.n_states)])
        with budget("Sizing the sets", "use simpler sets"):
            is_kept = (given_matrix(rows, sizes, may_refuse=False) == rows)[:, : models.shape[1]]
        if is_kept.all():
            return plant
        if isinstance(models, MatZonotope):
            models = MatZonotope(models.center * is_kept, models.generators * is_kept)
        else:
            models = matrix_set_with(np.diag(is_kept.ravel()) @ models.flatten(), models.shape)
        return Dynamics(models, self.W, plant.has_offset)


def name_signals(
    system: UncertainSystem, states: Sequence[str] | None, inputs: Sequence[str] | None
) -> None:
    """Name the states and inputs of a system that is still being built; None numbers them."""
    system._assign(
        state_names=checked_names(states, None, "x", system.n_states),
        input_names=checked_names(inputs, None, "u", system.n_inputs),
    )


def dynamics_of(system: UncertainSystem) -> Dynamics:
    """The inner workings of a plant: the one door to them for other packages."""
    return system._dynamics
