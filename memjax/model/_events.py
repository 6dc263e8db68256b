"""Observed times of jumps."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from memjax._arrays import as_float, is_traced


class Events(eqx.Module):
    """The times at which chosen jumps were seen: impacts, spikes, a relay's log.

    The list is taken to be complete from the prior's time to the last of `ts`, so a stretch without events is
    evidence that none of those jumps happened.

    Args:
        times: The times, in any order. NaN pads a list.
        std: The deviation of a Gaussian error in the times: one for all, or one for each. It should be under a tenth
            of the time between events.
        jumps: The jumps that are observed, as pairs of a mode and a place in that mode's `jumps`. By default all,
            apart from walls that reflect and jumps at known times.
        which: For each time, the place in `jumps` of the jump that it was. By default it may have been any of them.
    """

    times: Float[Array, "*recordings event"]
    std: Float[Array, "..."]
    which: Float[Array, "..."] | None
    jumps: tuple[tuple[int, int], ...] | None = eqx.field(static=True)

    def __init__(
        self, times: Any, *, std: Any = 0.0, jumps: Sequence[tuple[int, int]] | None = None, which: Any = None
    ) -> None:
        self.times, self.std = as_float(times), as_float(std)
        self.which = None if which is None else as_float(which)
        if self.times.ndim == 0:
            raise ValueError("`times` is one number; pass a list of times.")
        if jumps is not None and not (np.ndim(jumps) == 2 and np.shape(jumps)[1] == 2):
            raise ValueError(f"`jumps` is {jumps!r}; pass pairs of a mode and a place in its jumps, such as [(0, 0)].")
        self.jumps = None if jumps is None else tuple((int(mode), int(place)) for mode, place in jumps)
        for name, value in (("std", self.std), ("which", self.which)):
            if value is not None and value.shape not in ((), self.times.shape):
                raise ValueError(f"`{name}` has shape {value.shape}; pass one number, or the shape {self.times.shape}.")
        if not is_traced((self.times, self.std, self.which)):
            self._check_values()

    def _check_values(self) -> None:
        times, std = np.broadcast_arrays(self.times, self.std)
        if np.isinf(times).any():
            raise ValueError("`times` holds an infinite value; pad a list with NaN.")
        if not np.all(np.isnan(times) | (np.isfinite(std) & (std >= 0))):
            raise ValueError(f"`std` is {self.std}; pass finite deviations of zero or more.")
