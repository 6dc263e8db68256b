"""What the simulator returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from memjax.simulation._faults import cause


class Simulation(eqx.Module):
    """A sample path at the times `ts`. With `runs`, every field but `ts` has a leading axis of runs.

    Attributes:
        ts: The times, in JAX's floating-point type.
        states: The state at each time.
        modes: The mode at each time.
        jumps: The number of jumps in the interval that ends at each time. The endless, ever smaller impacts
            of a body at rest are left out, and so are reflections at a wall.
        ys: The measurements, or `None` without a sensor.
        ok: False if traced input was invalid, the sensor could not be inverted, or the path could not be
            followed: it blew up, jumped without end, met a negative rate or landed behind a guard. Such a
            path stays where it had got to. Also false if the path has more jumps than `max_jumps`.
        jump_times: With `max_jumps`, the time of each jump in order, and then NaN. Otherwise `None`.
        jump_modes: The mode that each of those jumps left, and then -1.
        jump_indices: The place of each in that mode's `jumps`, and then -1.
        status: The flags of `Status` at each time. `AT_REST` marks an interval whose impacts or switches came too
            fast to follow one by one, and so to count. It is `None` for paths that a smoother drew.
    """

    ts: Float[Array, " time"]
    states: Float[Array, "*runs time state"]
    modes: Int[Array, "*runs time"]
    jumps: Int[Array, "*runs time"]
    ys: Float[Array, "..."] | None
    ok: Bool[Array, "*runs"]
    jump_times: Float[Array, "*runs jump"] | None = None
    jump_modes: Int[Array, "*runs jump"] | None = None
    jump_indices: Int[Array, "*runs jump"] | None = None
    status: Int[Array, "*runs time"] | None = None
    _faults: Int[Array, "*runs time"] | None = None

    def explain(self) -> str:
        """Say in words why the first path that is not `ok` failed, when, and in which state. It is not for `jit`."""
        ok = np.asarray(self.ok)
        if ok.all():
            return "No path failed."
        run = tuple(np.argwhere(~ok)[0])
        which = f"{np.sum(~ok)} of {ok.size} paths failed. Path {', '.join(map(str, run))}" if run else "The path"
        if self._faults is None:
            return f"{which} failed: the smoother is not `ok`, or the path has more jumps than `max_jumps`."
        faults = np.asarray(self._faults)[run]
        k = int(np.argmax(faults != 0))
        state = ", ".join(f"{value:.4g}" for value in np.asarray(self.states)[run][k])
        where = f"`ts[{k}]`, in mode {np.asarray(self.modes)[run][k]} at the state ({state})"
        return f"{which} failed by {where}: {cause(faults[k])}."
