"""Many time constants of a linear system at once, by scaling and squaring (Van Loan, IEEE TAC 23, 1978)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax._linalg import dot, root, sandwich
from memjax._polynomials import horner
from memjax._trees import select, take
from memjax.compiling._dependence import depends, is_affine
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.filtering.closed_form._flow import Linearisation, is_linear, mean_path
from memjax.filtering.closed_form._flow_limit import turning_limit
from memjax.filtering.closed_form._layout import Edge, Layout
from memjax.model._guards import AbstractGuard

# A leap is tried where the flow alone would ask for more substeps than this. It halves the interval at most this often.
_MANY, _DOUBLINGS = 8, 40
# A guard is out of reach this many deviations away, where it takes 1e-11 of the mass in a time constant.
_CLEAR = 7.0
_MATTERS = 1e-9  # a lighter part may be near a guard
_LARGEST = 1e8  # an unstable flow is left to ordinary substeps once it has grown by this factor


class _Transition(NamedTuple):
    """The map from `x` to `matrix x + shift`, with added noise."""

    matrix: Matrix
    shift: Vector
    noise: Matrix

    def carry(self, mass: Mass) -> Mass:
        return Mass(mass.weight, dot(self.matrix, mass.mean) + self.shift, sandwich(self.matrix, mass.cov) + self.noise)

    def twice(self) -> "_Transition":
        once = self.carry(Mass(self.shift[0], self.shift, self.noise))
        return _Transition(dot(self.matrix, self.matrix), once.mean, once.cov)


def can_leap(dynamics: Dynamics, x: Vector) -> bool:
    """Tell whether every mode is linear and has only fixed planes, and nothing else limits the step."""

    def fixed_plane(guard: AbstractGuard) -> bool:
        def level(s: Scalar | float, x: Vector) -> Scalar:
            return guard.level(*dynamics.arguments(s, x))

        return is_affine(functools.partial(level, 0.0), x) and not depends(lambda s: level(s, x), x[0])

    return (dynamics.max_step is None and dynamics.events is None) and all(
        is_linear(dynamics.within(index), x)
        and all(isinstance(jump.trigger, AbstractGuard) and fixed_plane(jump.trigger) for jump in mode.jumps)
        for index, mode in enumerate(dynamics.modes)
    )


def leap(layout: Layout, dynamics: Dynamics, parts: Mass) -> tuple[Scalar, Mass]:
    """Carry the parts through stages that double in length, while no guard is in reach.

    Returns:
        The share of the interval that was covered, which leaves one ordinary substep at least, and the parts then.
    """
    origin, ones = jnp.zeros_like(parts.mean[0]), jnp.ones_like(parts.weight)
    slopes = (dynamics.within(index).jacobian(0.0, origin) for index in range(len(dynamics.modes)))
    limit = jax.lax.stop_gradient(functools.reduce(jnp.minimum, map(turning_limit, slopes)))

    def first_stage(dynamics: Dynamics) -> _Transition:
        matrix, noise = Linearisation(dynamics.jacobian(0.0, origin), dynamics.noise(0.0, origin)).series().at(1.0)
        return _Transition(matrix, horner(mean_path(dynamics, 0.0, 1.0, origin), 1.0), noise)

    def stage(state: tuple[Scalar, Scalar, _Transition, Mass], _: None) -> tuple[tuple, None]:
        covered, length, transitions, before = state
        after = jax.vmap(_Transition.carry)(transitions, before)
        safe = (covered + length < 1) & (jnp.max(jnp.abs(transitions.matrix)) < _LARGEST)
        if guards := layout.guards:
            safe &= guards.map(_out_of_reach, dynamics, *take((ones, before, after), guards.part)).all()
        return select(
            safe, (covered + length, 2 * length, jax.vmap(_Transition.twice)(transitions), after), state
        ), None

    def stages() -> tuple[Scalar, Mass]:
        # A quarter of the longest step keeps the series' error, which every doubling repeats, below 1e-9.
        length = jnp.exp2(jnp.floor(jnp.log2(limit / 4)))
        start = 0 * length, length, layout.parts.map(first_stage, dynamics, length * ones), parts
        covered, _, _, end = jax.lax.scan(stage, start, length=_DOUBLINGS)[0]
        return covered, end

    return jax.lax.cond(limit * _MANY < 1, jax.checkpoint(stages), lambda: (0 * limit, parts))


def _out_of_reach(dynamics: Dynamics, edge: Edge, before: Mass, after: Mass) -> Bool[Array, ""]:
    """Tell whether a part's edge stays clear of a guard by more than it moves, so that a swing cannot hide a touch."""
    guard = edge.jump.trigger

    def room(mass: Mass) -> Float[Array, ""]:
        level, slope = jax.value_and_grad(lambda x: guard.level(*dynamics.arguments(0.0, x)))(mass.mean)  # pyright: ignore[reportAttributeAccessIssue]
        return level - _CLEAR * root(dot(slope, dot(mass.cov, slope)))

    first, last = room(before), room(after)
    return (before.weight < _MATTERS) | (jnp.abs(last - first) < jnp.minimum(first, last))
