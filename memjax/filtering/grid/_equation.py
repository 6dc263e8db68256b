"""The vector field of the moment ODE, for users who integrate it themselves."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from memjax._arrays import as_float, floats_to_arrays
from memjax.filtering._dynamics import Dynamics
from memjax.filtering._options import read_box
from memjax.filtering.grid._box_density import BoxDensity, Moments, reports
from memjax.filtering.grid._moment_ode import moment_rates
from memjax.filtering.grid._ode_options import check_moment_ode, moment_ode
from memjax.filtering.grid._refusals import refuse_conditions_and_walls, refuse_known_times
from memjax.maxent._basis import positions
from memjax.maxent._dual import AbstractDualSolver
from memjax.model._checks import check_system
from memjax.model._hybrid import AbstractSystem


class MomentEquation(eqx.Module):
    """The right side of equation (19) of Iwasaki et al.: the generator's average plus the boundary flux.

    It is the vector field that `method="moment_ode"` integrates, and fits `diffrax.ODETerm`. Both terms are taken
    by quadrature under the max-entropy density on `box`.

    Args:
        system: A system of up to 3 states, with no guard that noise crosses, no condition and no `At`.
        order: The highest degree of the moments, from 2 to 6.
        box: The corners `(lower, upper)` of the density's domain.
        nodes: Nodes along each axis; by default 256, 64 and 32 for one to three states.
        solver: The solver of the dual; by default `LBFGS`.
    """

    system: AbstractSystem
    box: tuple[Float[Array, " state"], Float[Array, " state"]]
    solver: AbstractDualSolver | None
    order: int = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)

    def __init__(
        self,
        system: AbstractSystem,
        *,
        order: int,
        box: Sequence[Any],
        nodes: int | None = None,
        solver: AbstractDualSolver | None = None,
    ) -> None:
        if not isinstance(system, AbstractSystem):
            raise TypeError(f"`system` is {system!r}; pass an instance of a subclass of `AbstractSystem`.")
        if not isinstance(solver, AbstractDualSolver | None):
            raise TypeError(f"`solver` is {solver!r}; pass `LBFGS()` or `Newton()`.")
        self.system, self.box = floats_to_arrays(system), read_box(box)
        self.order, self.nodes, self.solver = order, nodes, solver
        check_moment_ode(system, order, 1, self.box)
        refuse_conditions_and_walls(system.modes())
        refuse_known_times(system.modes())

    @property
    def powers(self) -> Int[np.ndarray, "moment state"]:
        """The exponents of each moment. The first row is zero: that moment is the mode's probability."""
        return np.array(list(positions(len(self.box[0]), self.order)))

    def __call__(self, t: Any, moments: Any, u: Any = None) -> Float[Array, "*mode moment"]:
        """Give the rate of change of the raw `moments`, at the time `t` and with the control input `u`.

        `moments` has an entry for each row of `powers`. With several modes it has a row for each, which holds the
        integrals over that mode. The result is finite for impossible moments too; `status` tells them apart.
        """
        return _rates(self, as_float(t), as_float(moments), floats_to_arrays(u))

    def status(self, t: Any, moments: Any, u: Any = None) -> Int[Array, ""]:
        """Give the flags of `Status` for the density that the same call would use."""
        return _status(self, as_float(t), as_float(moments), floats_to_arrays(u))


def _densities(equation: MomentEquation, t: Array, raw: Array, u: Any) -> tuple[Dynamics, Moments, list[BoxDensity]]:
    lower, upper = equation.box
    check_system(equation.system, len(lower), u)
    modes, count = tuple(equation.system.modes()), len(equation.powers)
    if raw.shape != (len(modes), count) and (len(modes) > 1 or raw.shape != (count,)):
        raise ValueError(
            f"`moments` has shape {raw.shape}; give {count} numbers, one for each row of `powers`, for each of the "
            f"{len(modes)} mode(s)."
        )
    scale = jax.lax.stop_gradient(upper - lower)
    dynamics = Dynamics(modes, 0, scale, jnp.zeros_like(t), jnp.ones_like(t), u)
    method = moment_ode(len(lower), equation.order, equation.box, equation.nodes, equation.solver, None)
    moments = Moments(jnp.zeros((len(modes), len(lower)), raw.dtype), raw.reshape(len(modes), count))
    return dynamics, moments, method.densities(dynamics, t, moments, 1 / scale, 0 * moments.values[:, 1:])


@eqx.filter_jit
def _rates(equation: MomentEquation, t: Array, raw: Array, u: Any) -> Array:
    dynamics, moments, densities = _densities(equation, t, raw, u)
    return moment_rates(dynamics, t, densities, moments, 1 / dynamics.scale)[0].reshape(raw.shape)


@eqx.filter_jit
def _status(equation: MomentEquation, t: Array, raw: Array, u: Any) -> Array:
    dynamics, moments, densities = _densities(equation, t, raw, u)
    weights = jnp.where(jnp.isfinite(moments.values).all(), moments.values[:, 0], 1)
    return reports(dynamics, t, densities, weights)[1].status
