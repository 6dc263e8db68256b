"""Why a sample path failed, as a code, as a `Status` and in words."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from memjax._status import Status


class Fault(enum.Enum):
    """The causes of a failure. They are finer than the flags of `Status`."""

    NONE = 0, Status.OK, ""
    TIMES = 1, Status.BAD_TIMES, "the times or `max_step` are invalid; repeat the call outside `jit` for the cause"
    PRIOR = 2, Status.BAD_PRIOR, "the prior is not a density, or no draw from it lies inside its mode"
    SYSTEM = 3, Status.BAD_SYSTEM, "the system has a wrong value; repeat the call outside `jit` for the cause"
    NOT_FINITE = 4, Status.NOT_FINITE, "the state blew up, or a function of the model was not finite"
    RATE = 5, Status.BAD_SYSTEM, "a rate was negative or NaN; a rate must be zero or more"
    BEHIND = 6, Status.BAD_SYSTEM, "a reset landed behind a guard of its next mode"
    HOPS = 7, Status.UNRESOLVED, "lasting hops on a guard were too short to follow; raise `refine` or add times"
    WORK = (
        8,
        Status.UNRESOLVED,
        "the steps ran out; unless it jumps without end or blows up, raise `refine` or add times",
    )
    SENSOR = 9, Status.BAD_NOISE, "the sensor's noise is not a density, or no sample gives the residual that was drawn"
    ROOM = 10, Status.UNRESOLVED, "it has more jumps than `max_jumps`; raise that"

    def __init__(self, code: int, status: Status, cause: str) -> None:
        self.code, self.status, self.cause = code, status, cause

    def unless(self, sound: Bool[ArrayLike, "*#shape"], earlier: Int[ArrayLike, "*#shape"] = 0) -> Int[Array, "*shape"]:
        """Give this fault's code where things are not `sound`. An `earlier` fault stays."""
        earlier = jnp.asarray(earlier, jnp.int32)
        return jnp.where((earlier != 0) | jnp.asarray(sound), earlier, self.code)


def statuses(codes: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Give the flag of each fault."""
    return jnp.asarray(np.array([fault.status.value for fault in Fault], np.int32))[codes]


def cause(code: Int[ArrayLike, ""]) -> str:
    """Say what a fault's code means."""
    return list(Fault)[int(np.asarray(code))].cause
