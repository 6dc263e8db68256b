"""The filter's options: their limits, their defaults, and the method that they lead to."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from memjax._arrays import as_float, is_traced
from memjax.compiling._dependence import Shape, shape_of
from memjax.filtering._dynamics import traced_once
from memjax.filtering._labels import Labels
from memjax.filtering._method import AbstractMethod
from memjax.filtering.closed_form._closed_form import ClosedForm
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._width import default_parts, label_options, spend
from memjax.filtering.grid._grid import Grid
from memjax.maxent._basis import exponents
from memjax.maxent._dual import LBFGS, AbstractDualSolver
from memjax.model._hybrid import AbstractSystem
from memjax.model._likelihood import AnySensor
from memjax.model._sensor import Sensor

MAX_GRID_STATES = 4
_LIMITS = {"sheets": (1, 16), "nodes": (8, 512), "max_substeps": (1, 100_000)}
_MOST_PARTS = 1024
_MAX_BYTES = 4 * 2**30
# Nodes along an axis for one to four states.
_SECOND_ORDER_NODES = (48, 24, 16, 12)
_HIGHER_ORDER_NODES = (64, 32, 20, 14)
_BOX_NODES = (256, 64, 32, 16)
# Moments are matched to this many deviations, in float64. The grid's own error is of that size.
_TOLERANCE = 1e-6
# Two narrow peaks in one sheet take hundreds of damped steps. A solve that is cut short makes the likelihood jitter.
_SOLVER_STEPS = 3000


def check_options(
    system: Any, sensor: Any, order: Any, sheets: Any, method: Any, nodes: Any, solver: Any, max_substeps: Any
) -> None:
    """Refuse options of the wrong type or out of range."""
    if not isinstance(system, AbstractSystem):
        raise TypeError(f"`system` is {system!r}; pass an instance of a subclass of `AbstractSystem`.")
    if not isinstance(sensor, AnySensor | None):
        raise TypeError(f"`sensor` is {sensor!r}; pass a `Sensor` or a `Likelihood`.")
    if not isinstance(solver, AbstractDualSolver | None):
        raise TypeError(f"`solver` is {solver!r}; pass `LBFGS()` or `Newton()`.")
    if method != "moment_ode" and (not isinstance(order, int) or order not in (2, 4, 6)):
        raise ValueError(f"`order` is {order!r}; use 2, 4 or 6.")
    if method not in ("auto", "grid", "moment_ode"):
        raise ValueError(f'`method` is {method!r}; use "auto", "grid" or "moment_ode".')
    for name, value in {
        "sheets": sheets,
        "nodes": 8 if nodes is None else nodes,
        "max_substeps": max_substeps,
    }.items():
        least, most = _LIMITS[name]
        if not isinstance(value, int) or not least <= value <= most:
            raise ValueError(f"`{name}` is {value!r}; use an integer from {least} to {most}.")


def read_box(box: Any) -> tuple[Array, Array]:
    """Check the corners of a box."""
    if not hasattr(box, "__len__") or len(box) != 2 or np.ndim(box[0]) != 1 or np.shape(box[0]) != np.shape(box[1]):
        raise ValueError(f"`box` is {box!r}; pass two corners `(lower, upper)`, each with a number for every state.")
    if not is_traced(box) and not np.all(np.isfinite(box) & np.less(*box)[None]):
        raise ValueError(f"`box` is {box!r}; its corners must be finite, and `lower` below `upper`.")
    return as_float(box[0]), as_float(box[1])


def check_steps(parts: Any, max_step: Any, closed_form: bool) -> None:
    """Refuse a wrong `parts` or `max_step`."""
    if parts is not None and not (isinstance(parts, int) and 1 <= parts <= _MOST_PARTS):
        raise ValueError(f"`parts` is {parts!r}; use an integer from 1 to {_MOST_PARTS}, or None for the default.")
    if parts is not None and not closed_form:
        raise ValueError('`parts` is for the closed form, which needs order 2, no box and `method="auto"`.')
    if max_step is not None and (np.shape(max_step) != () or not (is_traced(max_step) or 0 < max_step < np.inf)):
        raise ValueError(f"`max_step` is {max_step!r}; pass one finite time above zero, or None.")


def check_parts(reachable: Labels, parts: int | None) -> None:
    """Refuse fewer parts than mass can reach sheets."""
    if parts is not None and parts < len(reachable.flat):
        raise ValueError(
            f"`parts` is {parts}, but mass can reach {len(reachable.flat)} sheets, and each needs one. Raise `parts`"
            + (", or lower `sheets`." if reachable.sheets > 1 else ".")
        )


def share_out(
    system: AbstractSystem,
    sensor: AnySensor | None,
    size: int,
    control: Any,
    reachable: Callable[[int, int], Labels],
    parts: int | None,
) -> Labels:
    """Share out `parts`, or the default number, among the labels that mass can reach."""
    options = label_options(system.modes(), reachable, parts)

    def default(x: Array, control: Any) -> int:
        model = Model(traced_once(system.modes()), x, control)
        bent_flow = model.flow_bends and not system._nearly_linear
        return default_parts(options, model, bent_flow=bent_flow, bent_sensor=_bends(sensor, x, control))

    return spend(options, parts or eqx.filter_eval_shape(default, as_float(np.ones(size)), control))


def _bends(sensor: AnySensor | None, x: Array, control: Any) -> bool:
    """Tell whether a residual is not affine in the state. One that cannot be traced gets its error from the update."""
    if not isinstance(sensor, Sensor):
        return sensor is not None
    try:
        given = sensor.given(x[0], control, 0)
        return shape_of(lambda x: given.evaluate(sensor.noise.std, x), x) > Shape.AFFINE
    except (IndexError, TypeError, ValueError):
        return False


def choose_method(
    system: AbstractSystem,
    size: int,
    order: int,
    sheets: int,
    method: str,
    box: tuple[Array, Array] | None,
    nodes: int | None,
    solver: AbstractDualSolver | None,
    labels: Labels,
) -> AbstractMethod:
    """Take the closed form where it applies, and otherwise a grid if it fits in memory."""
    modes = system.modes()
    if method == "auto" and order == 2 and box is None:
        return ClosedForm(labels)
    if box is not None and box[0].shape != (size,):
        raise ValueError(f"`box` has {len(box[0])} coordinates, but the prior has {size}.")
    defaults = _BOX_NODES if box is not None else _SECOND_ORDER_NODES if order == 2 else _HIGHER_ORDER_NODES
    nodes = nodes or defaults[min(size, MAX_GRID_STATES) - 1]
    # A dozen copies of the table of monomials are alive at once, for the slices of a flux or the dual's Hessian.
    needed = (
        12 * 8 * len(modes) * sheets * float(nodes) ** size * (len(exponents(size, order)) if size < 9 else size**order)
    )
    if size > MAX_GRID_STATES or needed > _MAX_BYTES:
        raise ValueError(
            f"A grid of {nodes} nodes an axis for {size} states at order {order} would need about "
            f"{needed / 2**30:.3g} GiB of memory; the limits are {MAX_GRID_STATES} states and {_MAX_BYTES >> 30} GiB. "
            'The closed form takes more: it needs order 2, no box and `method="auto"`.'
        )
    default = LBFGS(max_steps=_SOLVER_STEPS, tolerance=_TOLERANCE if jnp.result_type(float) == np.float64 else None)
    return Grid(order, nodes, default if solver is None else solver, box)
