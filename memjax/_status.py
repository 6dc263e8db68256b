"""What happened in a step of the filter."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int


class Status(enum.IntFlag):
    """Flags of one step. Several can be set at once; `Status(int(code))` names them.

    The flags in `FAILED` mean that the answer cannot be trusted. The others report something that the
    filter handled.
    """

    # Users store these codes, so a new flag goes last.
    OK = 0
    MISSING = enum.auto()
    """A channel of the sample was missing."""
    OUTLIER = enum.auto()
    """The sample was treated as an outlier."""
    AT_REST = enum.auto()
    """Impacts or switches came too fast to follow one by one, and their steady law stood in for them."""
    RIDGE = enum.auto()
    """No density had the propagated moments, and the closest one was taken."""
    LOWER_ORDER = enum.auto()
    """A sheet fell back to order 2 for a substep."""
    BOX_EDGE = enum.auto()
    """Mass presses on an edge of the box that is not a guard."""
    NOT_FINITE = enum.auto()
    """A value was infinite or NaN, or the mean left a function's domain."""
    DUAL_UNSOLVED = enum.auto()
    """The max-entropy dual stayed unsolved."""
    UNRESOLVED = enum.auto()
    """The substeps or the grid were too coarse, mass got behind a guard, or no state could give the sample."""
    BAD_TIMES = enum.auto()
    """Times go backwards, are not finite, or are too coarse for their floating-point type."""
    BAD_PRIOR = enum.auto()
    """The prior is not a density, or lies wholly behind a guard."""
    BAD_NOISE = enum.auto()
    """The sensor's noise is not a density."""
    BAD_SYSTEM = enum.auto()
    """A parameter is out of bounds, a reset lands behind a guard, or noise crosses a guard undeclared."""
    COARSE = enum.auto()
    """The belief could not hold the distribution's shape in this step. More `parts` help."""
    ROUNDED = enum.auto()
    """Float32 could not hold the belief's spread or a step of its mean. Set `jax_enable_x64`, or move the origin."""

    FAILED = NOT_FINITE | DUAL_UNSOLVED | UNRESOLVED | BAD_TIMES | BAD_PRIOR | BAD_NOISE | BAD_SYSTEM


def flag(condition: Bool[ArrayLike, "..."], status: Status) -> Int[Array, ""]:
    """Return the code of `status` if `condition` holds anywhere, and zero otherwise."""
    return jnp.where(jnp.any(condition), jnp.int32(status.value), jnp.int32(0))


def trusted(code: Int[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Tell, for each code, whether it is free of failures."""
    return (code & Status.FAILED.value) == 0
