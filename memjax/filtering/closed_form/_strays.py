"""Light parts that are let go: those that a step has lost track of, and those on their way to infinity.

A Gaussian's tail reaches where the true state cannot be, as when a population is negative, and the flow may blow up
there. Slicing would then spread that tail's variance over the whole sheet, so it has to go early.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import TINY, diagonal, ramp
from memjax._trees import select
from memjax.filtering._dynamics import Scalar
from memjax.filtering.closed_form._control import LIGHT, TOLERANCE
from memjax.filtering.closed_form._flow import Flow
from memjax.filtering.closed_form._jumps import Substep

_EXPANSION = 5.0  # the e-folds in an interval from which a part can outgrow its sheet before a sample weighs it
_AHEAD = 100.0  # the e-folding times for which its velocity is followed, to get past any saturation


def followed(substep: Substep, flows: Flow) -> Flow:
    """Take the weight from the parts that are let go."""
    weights = flows.start.weight
    kept = 1 - ramp(jnp.fmin(jax.lax.stop_gradient(flows.error), 1), 0.1, 0.5) * ramp(weights, LIGHT, LIGHT / 10)
    # Where there are jumps, they are meant to end a blow-up, as a spike's reset does.
    if not substep.layout.edges:
        kept *= 1 - jax.lax.stop_gradient(_blowing_up(substep, flows)) * ramp(weights, TOLERANCE, TOLERANCE / 2)
    return jax.vmap(_with_weight)(flows, kept * weights)


def _blowing_up(substep: Substep, flows: Flow) -> Float[Array, " part"]:
    """Tell whether each part expands fast, toward where the drift grows faster than a linear one would."""
    model, layout, t, length, *_ = substep
    velocity, expansion = flows.motion.velocity[:, 0], jax.vmap(diagonal)(flows.motion.slope[:, 0]).sum(1)
    fast = ramp(expansion * model.interval / (length + TINY**2), _EXPANSION, 2 * _EXPANSION)
    ahead = flows.start.mean + velocity * (_AHEAD / jnp.where(fast > 0, expansion, jnp.inf))[:, None]
    there = length * model.velocity(layout.parts, t, ahead)
    growth = jnp.sum(there * velocity, 1) / (jnp.sum(velocity**2, 1) + TINY**2)
    return fast * ramp(jnp.fmin(growth / _AHEAD, 10), 5, 10)


def _with_weight(flow: Flow, weight: Scalar) -> Flow:
    """A flow that loses all its weight may have overflowed, and must leave no trace."""
    own = flow.end, flow.bend, flow.motion
    blank = flow.start, *jax.tree.map(jnp.zeros_like, own[1:])
    end, bend, motion = select((weight == 0) & (flow.start.weight > 0), blank, own)
    return flow._replace(end=end._replace(weight=weight), bend=bend, motion=motion)
