"""The step controller: one estimate of a substep's error, against one tolerance.

It is the usual one of Runge-Kutta codes (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section
II.4), made continuous. A trial that only just fails is repeated at nearly its own length, and then passes, since every
failure raises the bar. So no step jumps as a parameter changes, and neither does the likelihood.

The likelihood moves a little with the lengths of the steps, so its gradient takes those in. But each length sways the
next, and in a stiff flow that chain can grow without bound. So only the first few are differentiated, and none where
the flow has a kink, at which the chain is chaotic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from memjax._linalg import TINY, root
from memjax.filtering._dynamics import Scalar

TOLERANCE = 0.02
"""In deviations, or as a share of the mass: a fifth of the error that a whole run should keep to."""

DIFFERENTIATED = 8
"""The steps of an interval whose lengths have derivatives. Twice as many can treble a gradient."""

_ORDER = 4  # the power of the step with which the error of a cubic grows
_GROWTH = 4.0  # the most by which a trial is longer than the last step; it is shorter by up to twice that

LIGHT = 1e-4
"""Below this weight a Gaussian loses its say in the step."""


def tolerance(width: int) -> float:
    """Give the error that a substep may have. It falls as a sheet's parts grow, so that they are the only dial."""
    return TOLERANCE * (2 / width) ** 0.5


def combined(weights: Float[Array, " row"], errors: Float[Array, " row"]) -> Scalar:
    """Give the square of the error of several Gaussians.

    A sample can make a light one heavy, and a rare one can carry most of a mean. So each counts by the fourth root of
    its weight. The very lightest count less: their errors are erratic, and would make the steps chaotic.
    """
    return jnp.sum(root(weights) * weights / (weights + LIGHT) * jnp.fmin(errors, LIGHT**-0.5) ** 2)


class Errors(NamedTuple):
    """What a substep gets wrong, in terms that add up over its parts."""

    flights: Scalar
    """How far paths and rates miss their polynomials, from `combined`."""
    bend: Scalar
    """The mean bend of the flow. A part that bends much has to be split before it goes on."""
    guards: Scalar
    """How far distances miss their cubics, from `combined`."""
    misplaced: Scalar
    """The mass that crosses a guard unseen, or that a reset or a slide puts in the wrong place."""
    again: Scalar
    """The mass that has landed, and should have jumped again."""

    def total(self, *, heard: bool) -> Scalar:
        """Add them up.

        Where the crossing of a diffusive guard is `heard` as an event, its density comes from the very edge of the
        mass, which a little noise behind the guard distorts.
        """
        again = root(self.again) / 6 if heard else self.again**2
        # Unlike `root`, this keeps the NaN of a trial that has overflowed.
        return jnp.sqrt(self.flights + (self.bend / 10) ** 2 + self.guards + self.misplaced**2 + again + TINY**2)


class Trial(NamedTuple):
    """The length that the next substep tries, and how many trials of it have failed."""

    length: Scalar
    failures: Int[Array, ""]

    def judge(
        self, length: Scalar, ratio: Scalar, forced: Bool[Array, ""], differentiated: Bool[Array, ""] | bool
    ) -> tuple[Bool[Array, ""], "Trial"]:
        """Accept or refuse a substep whose error is `ratio` tolerances. Give the next trial."""
        bar = 1 + self.failures.astype(ratio.dtype) / 2
        worst = bar * (2 * _GROWTH) ** (_ORDER - 1)
        accepted, ratio = forced | (ratio <= bar), jnp.where(ratio < worst, ratio, worst)
        # A new step aims at under half of the tolerance. A repeated one allows for errors of a lower order.
        onward = (2.5 * ratio + _GROWTH**-_ORDER) ** (-1 / _ORDER)
        length *= jnp.where(accepted, onward, jnp.maximum(ratio / bar, 1) ** (-1 / (_ORDER - 1)))
        held = jax.lax.stop_gradient(length)
        length = held if differentiated is False else jnp.where(differentiated, length, held)
        return accepted, Trial(length, jnp.where(accepted, 0, self.failures + 1))
