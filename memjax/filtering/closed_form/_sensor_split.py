"""Splitting the sheets of a mode before an update, where the sensor bends across them."""

import jax
import jax.numpy as jnp

from memjax._linalg import dot
from memjax._trees import grouped, ungrouped
from memjax.compiling._dependence import is_curved
from memjax.filtering._mass import Mass, pool
from memjax.filtering._method import Mixture
from memjax.filtering._observation import Observation
from memjax.filtering.closed_form._bend import curvature, direction_of
from memjax.filtering.closed_form._reduction import Shares
from memjax.filtering.closed_form._slices import UNSPLIT, Split, slice_up

# A sample gives one chance to split, so a slice keeps only this much of a part's variance, over the width squared.
_OVERLAP = 3.0
# A bend counts in full from this many deviations of the noise. A slight one leaves the prediction's slices alone.
_BENT = 0.5


def split_for(observation: Observation, mixture: Mixture, width: int) -> Mixture:
    """Slice each sheet across the direction in which the residual bends most."""
    if width <= UNSPLIT or not is_curved(observation.residual, observation.scale):
        return mixture

    def split(parts: Mass) -> tuple[Mass, Shares]:
        sheet = pool(parts)
        sheet = sheet._replace(mean=observation.linearise(sheet.mean, sheet.cov).point)
        bend = direction_of(curvature(observation.residual, sheet, jnp.ones_like(observation.unit)), sheet.cov)
        return slice_up(parts, width, bend, Split(1 - _OVERLAP / width**2, _BENT))

    sheets = grouped(mixture, width)
    parts, sources = jax.vmap(split)(sheets.mass)
    unexposed = None if sheets.unexposed is None else jax.vmap(dot)(sources, sheets.unexposed)
    return ungrouped(Mixture(parts, None, unexposed))
