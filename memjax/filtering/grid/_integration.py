"""How `diffrax.diffeqsolve` is called. This module imports diffrax, and so is itself imported on first use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from memjax.compiling._loop import while_loop
from memjax.filtering._dynamics import Scalar
from memjax.filtering.grid._integrator import Integrator

# The default controller's tolerance on moments of order one, by the bits of the floating-point type.
_TOLERANCES = {64: 1e-5, 32: 1e-3}
# An adaptive controller first tries this part of the interval.
_FIRST_STEP = 1 / 8
# A step may be longer than its limit by this factor, so that rounding adds no step.
_SLACK = 1 + 1e-4


class Integrated(NamedTuple):
    """The end of an integration, what was remembered there, and whether the end was reached."""

    end: Any
    memory: Any
    steps: Int[Array, ""]
    reached: Bool[Array, ""]


def check_integrator(solver: Any, controller: Any, max_step: Any) -> None:
    """Refuse a solver or a controller that cannot integrate the moment equations."""
    if not isinstance(solver, diffrax.AbstractSolver | None):
        raise TypeError(f"`ode_solver` is {solver!r}; pass an explicit diffrax solver, such as `diffrax.Tsit5()`.")
    if not isinstance(controller, diffrax.AbstractStepSizeController | None):
        raise TypeError(
            f"`stepsize_controller` is {controller!r}; pass a diffrax controller, such as "
            "`diffrax.PIDController(rtol=1e-5, atol=1e-5)`."
        )
    if isinstance(controller, diffrax.StepTo):
        raise ValueError(
            "`stepsize_controller` is `StepTo`, whose times fit one interval only; pass "
            "`diffrax.ClipStepSizeController(controller, step_ts=...)` to step to known times."
        )
    if isinstance(controller, diffrax.ConstantStepSize) and max_step is None:
        raise ValueError("`stepsize_controller` is `ConstantStepSize`; pass the length of its steps as `max_step`.")
    if solver is None:
        return
    name = type(solver).__name__
    one_term = solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    if isinstance(solver, diffrax.AbstractImplicitSolver) or not one_term:
        raise ValueError(f"`ode_solver` is {name}; pass an explicit solver of one ODE, such as `diffrax.Tsit5()`.")
    if _is_adaptive(controller) and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"`ode_solver` is {name}, which has no error estimate; pass "
            "`stepsize_controller=diffrax.ConstantStepSize()` and the step as `max_step`."
        )


def _is_adaptive(controller: Any) -> bool:
    return controller is None or isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)


def integrate(
    field: Callable[[Any, Any, Any], Any],
    start: Any,
    times: tuple[Scalar, Scalar],
    *,
    memory: Any,
    remember: Callable[[Scalar, Any, Any], Any],
    give_up: Callable[[Any], Bool[Array, ""]],
    integrator: Integrator,
    longest: Scalar,
    max_steps: int,
) -> Integrated:
    """Solve `dy/dt = field(t, y, memory)`, with `memory = remember(t, y, memory)` after every step.

    The result has forward and reverse derivatives, and the program has no host callback. The memory is not
    differentiated, so it must not change the field's value. No step is longer than `longest`, and none is taken once
    `give_up(memory)` holds.
    """
    solver, controller = integrator.solver, integrator.controller
    if controller is None:
        tolerance = _TOLERANCES[jnp.finfo(longest.dtype).bits]
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        _Remembering(with_both_modes(diffrax.Tsit5() if solver is None else solver), remember, give_up),
        *times,
        None,
        start,
        memory,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=_Limited(controller, jax.lax.stop_gradient(longest)),
        adjoint=_BothModes(),
        max_steps=max_steps,
        throw=False,
    )
    end, steps = jax.tree.map(lambda leaf: leaf[0], solution.ys), solution.stats["num_steps"].astype(jnp.int32)
    return Integrated(end, solution.solver_state[1], steps, solution.result == diffrax.RESULTS.successful)


def with_both_modes(solver: Any) -> Any:
    """Choose the only kind of loop over a Runge-Kutta solver's stages that has forward and reverse derivatives."""

    def has_stages(node: Any) -> bool:
        # To `isinstance`, a wrapper such as `HalfSolver` passes for the solver in it.
        return issubclass(type(node), diffrax.AbstractRungeKutta)

    def bounded(node: Any) -> Any:
        if not has_stages(node):
            return node
        return eqx.tree_at(lambda s: s.scan_kind, node, "bounded", is_leaf=lambda leaf: leaf is None)

    return jax.tree.map(bounded, solver, is_leaf=has_stages)


class _Remembering(diffrax.AbstractWrappedSolver):
    """A solver whose state holds the field's `args`, and renews them after each step."""

    solver: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    remember: Callable[[Scalar, Any, Any], Any]
    give_up: Callable[[Any], Bool[Array, ""]]

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args), args

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        inner, memory = solver_state
        y1, error, dense, inner, result = self.solver.step(terms, t0, t1, y0, memory, inner, made_jump)
        result = diffrax.RESULTS.where(self.give_up(memory), diffrax.RESULTS.max_steps_reached, result)
        return y1, error, dense, (inner, jax.lax.stop_gradient(self.remember(t1, y1, memory))), result


class _Limited(diffrax.AbstractStepSizeController):
    """A controller whose steps are at most `longest`. It chooses the first, since `dt0` costs a host callback."""

    controller: Any
    longest: Scalar

    def wrap(self, direction: Any) -> "_Limited":
        return _Limited(self.controller.wrap(direction), self.longest)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        span = jax.lax.stop_gradient(jnp.where(t1 > t0, t1 - t0, 1))
        count = jnp.ceil(span / jnp.where(self.longest > 0, _SLACK * self.longest, span))
        first = span / jnp.maximum(count, 1 / _FIRST_STEP if _is_adaptive(self.controller) else 1)
        return self.controller.init(terms, t0, t1, y0, first, args, func, error_order)

    def adapt_step_size(self, *arguments: Any, **options: Any) -> Any:
        keep, t0, t1, *rest = self.controller.adapt_step_size(*arguments, **options)
        return keep, t0, jnp.where(t1 - t0 > _SLACK**2 * self.longest, t0 + self.longest, t1), *rest


class _BothModes(diffrax.AbstractAdjoint):
    """Differentiate through the steps, in the loop that the filter's other methods use.

    Of diffrax's own adjoints only `DirectAdjoint` has both modes, and it compiles each step several times.
    """

    def loop(self, *, throw: Any, passed_solver_state: Any, passed_controller_state: Any, **options: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._loop(inner_while_loop=None, outer_while_loop=_steps, **options)


def _steps(going: Callable[[Any], Array], step: Callable[[Any], Any], state: Any, *, max_steps: int, **_: Any) -> Any:
    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        state = step(carry[1])
        return going(state) & (state.num_steps < max_steps), state

    # diffrax starts its counters as Python numbers, and a loop's state must keep its types.
    shapes = jax.eval_shape(step, state)
    state = jax.tree.map(lambda leaf, shape: jnp.asarray(leaf, shape.dtype), state, shapes)
    return while_loop(lambda carry: carry[0], advance, (going(state), state))[1]
