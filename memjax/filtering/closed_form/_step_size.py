"""How long a substep may be. Times are fractions of what is left until the next sample.

Every limit is continuous in the parameters, and so is the likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax.filtering._arrival import quotient
from memjax.filtering._dynamics import Dynamics, Scalar
from memjax.filtering._mass import Mass
from memjax.filtering.closed_form._flow_limit import flow_limit
from memjax.filtering.closed_form._jump_limit import LIGHT, jump_limits
from memjax.filtering.closed_form._layout import Layout

# A step is quiet if less than this mass comes near a guard in this many times its length.
_NOTHING, _MARGIN = 1e-9, 1.25
_FAINT = 1e-6  # a lighter part does not limit the step at all
_FIRST_WITH_RATES = 0.5  # the most of an interval that its `first` substep takes, in a system with rates


class Request(NamedTuple):
    """What the parts ask of the substep."""

    step: Scalar
    smooth: Float[Array, " part"]
    """The step up to which each part's flow follows its polynomials."""
    quiet: Bool[Array, ""]
    """Whether no mass that matters can jump in the step."""


def request_step(layout: Layout, dynamics: Dynamics, parts: Mass, first: Bool[Array, ""], split: bool) -> Request:
    """Choose the longest substep in which the flow is smooth and little mass would jump twice.

    `split` tells whether the parts are slices of their sheets, cut along a bend.
    """
    ones, weights = jnp.ones_like(parts.weight), parts.weight + _FAINT**2
    smooth = layout.parts.map(flow_limit, dynamics, ones, parts)
    limits, opens = smooth * (1 + LIGHT / weights), jnp.zeros(0, ones.dtype)
    if rows := layout.landings:
        jumping, opens = jump_limits(layout, dynamics, parts._replace(weight=weights), split)
        limits = jnp.minimum(limits, jumping)
    step = jnp.min(limits + (_FAINT / weights) ** 2)
    if layout.rates:
        # Mass takes one spontaneous jump in a substep. A sample that shows two must not be impossible.
        step = jnp.minimum(step, jnp.where(first, _FIRST_WITH_RATES, 1))
    if dynamics.max_step is not None:
        step = jnp.minimum(step, quotient(dynamics.max_step / dynamics.span, jnp.ones_like(step)))
    if dynamics.events is not None and dynamics.tally is not None:
        step = jnp.minimum(step, dynamics.events.window(dynamics.tally).longest_step(dynamics.start) / dynamics.span)
    step = jnp.minimum(step, 1)
    near = jnp.where(opens < _MARGIN * step, parts.weight[rows.part], 0)
    return Request(step, smooth, jnp.sum(near) < _NOTHING)
