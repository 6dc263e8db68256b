"""Many time constants of a linear system at once, by scaling and squaring (Van Loan, IEEE TAC 23, 1978)."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from memjax._linalg import TINY, dot, identity, sandwich
from memjax._trees import select, take
from memjax.compiling._dependence import Shape
from memjax.compiling._tracing import scan
from memjax.filtering._dynamics import Matrix, Scalar, Vector
from memjax.filtering._mass import Mass, spread_along
from memjax.filtering.closed_form._flow import Linear
from memjax.filtering.closed_form._layout import Layout
from memjax.filtering.closed_form._level import FAR, NOTHING
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import Points, read

# A leap takes this many stages, each twice as long as the last, and costs as much as the second number of substeps.
_DOUBLINGS, _COST = 40, 8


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


def can_leap(model: Model, layout: Layout) -> bool:
    """Tell whether every mode is linear and has only fixed planes."""
    return model.is_linear and not layout.rates and model.shape("guard") <= Shape.AFFINE and not model.timed("guard")


def leap(model: Model, layout: Layout, left: Scalar, parts: Mass, wanted: Bool[Array, ""]) -> tuple[Scalar, Mass]:
    """Carry the parts through stages that double in length, while no guard is in reach.

    Returns:
        The share of the time `left` that was covered, which is less than all, and the parts then.
    """
    linear, guards = Linear.of(model), layout.bounds
    limit = linear.longest() / jax.lax.stop_gradient(left + TINY**2)

    def first_stage(linear: Linear, length: Scalar) -> _Transition:
        integral, noise = linear.series(length).sum(0)
        matrix = identity(noise) + dot(integral, length * linear.slope)
        return _Transition(matrix, dot(integral, length * linear.velocity), noise)

    def stage(state: tuple[Scalar, Scalar, _Transition, Mass], _: None) -> tuple[tuple, None]:
        covered, share, transitions, before = state
        after = jax.vmap(_Transition.carry)(transitions, before)
        # An unstable flow is left to ordinary substeps before the next squaring can lose every digit.
        safe = (covered + share < 1) & (jnp.max(jnp.abs(transitions.matrix)) < jnp.finfo(left.dtype).eps ** -0.5)
        if guards:
            planes = read(
                lambda x: model.level(guards, left, x)[..., None], Points(0 * parts.mean[guards.source, None])
            )
            ends = take((before, after), guards.source)
            safe &= jax.vmap(_out_of_reach)(planes.value[:, 0], planes.slope[:, 0], *ends).all()
        doubled = covered + share, 2 * share, jax.vmap(_Transition.twice)(transitions), after
        return select(safe, doubled, state), None

    def stages() -> tuple[Scalar, Mass]:
        # Every doubling repeats the series' error, so the first stage is half a substep at most.
        share = jnp.exp2(jnp.floor(jnp.log2(jnp.minimum(limit, 1) / 2)))
        first = take(jax.vmap(first_stage, (0, None))(linear, share * left), layout.parts.modes)
        covered, _, _, end = scan(stage, (0 * share, share, first, parts), length=_DOUBLINGS)[0]
        return select(worthwhile, (covered, end), (0 * covered, parts))

    worthwhile = wanted & (limit * _COST < 1)
    return jax.lax.cond(eqxi.unvmap_any(worthwhile), jax.checkpoint(stages), lambda: (0 * left, parts))


def _out_of_reach(offset: Scalar, normal: Vector, before: Mass, after: Mass) -> Bool[Array, ""]:
    """Tell whether a part's edge stays clear of a guard by more than it moves, so that a swing cannot hide a touch."""
    first, last = (offset + dot(normal, mass.mean) - FAR * spread_along(mass, normal)[0] for mass in (before, after))
    return (before.weight < NOTHING) | (jnp.abs(last - first) < jnp.minimum(first, last))
