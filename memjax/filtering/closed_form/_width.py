"""How a belief's parts are spent. That can depend only on the system's form, since it fixes array shapes."""

from collections.abc import Callable, Sequence

from memjax.compiling._dependence import Shape
from memjax.filtering._labels import Labels
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._slices import TWICE, UNSPLIT
from memjax.model._guards import At, Rate
from memjax.model._hybrid import Mode

# More jumps to one mode than this share codes, and so do more spontaneous jumps in a row.
_CODES = 4
_SLICES = 16  # so many hold a density that a drift or a sensor has bent to a few hundredths of a deviation
# By default a belief has no more parts than this, and its parts no more covariance entries than this.
_PARTS, _ENTRIES = 64, 1200


def label_options(modes: Sequence[Mode], reachable: Callable[[int, int], Labels], parts: int | None) -> list[Labels]:
    """List ever finer labels, with more routes and then more recent jumps, as long as they fit."""
    # Jumps that only change the mode need no count: the mode and the sheet tell one of them from two.
    kicks = any(
        isinstance(j.trigger, Rate) and j.reset and j.target(k) == k for k, m in enumerate(modes) for j in m.jumps
    )
    options = [reachable(1, 0)]
    for routes, depth in [(1, 1), (2, 1), *((_CODES, depth + 1) for depth in range(_CODES if kicks else 1))]:
        if len((option := reachable(routes, depth)).flat) > (parts or _PARTS):
            break
        options.append(option)
    return options


def spend(options: Sequence[Labels], parts: int) -> Labels:
    """Spend at most `parts` on the finest labels first, and then on a width that is a power of two."""
    labels = max((option for option in options if len(option.flat) <= parts), key=lambda option: len(option.flat))
    return labels.with_width(2 ** ((parts // len(labels.flat)).bit_length() - 1))


def default_parts(options: Sequence[Labels], model: Model, *, bent_flow: bool, bent_sensor: bool) -> int:
    """Choose the number of parts for a system."""
    sheets, routed = len(options[0].flat), len(options[-1].flat)
    jumps = [jump for k, mode in enumerate(model.modes) for jump in mode.jumps if not jump.reflects(k)]
    triggers = [jump.trigger for jump in jumps if not isinstance(jump.trigger, At)]
    # Two parts hold the skew that one guard leaves, and routes are worth more than that.
    parts = max(routed, UNSPLIT * (sheets if routed >= _CODES * sheets else routed)) if triggers else sheets
    if bent_flow or bent_sensor:
        parts = max(parts, _SLICES, 2 * UNSPLIT * sheets * bent_flow)
    if not triggers and (bent_flow or model.jumps_bend):
        # A kink folds the belief, which then has to be cut in two directions.
        kinked = model.shape("drift") is Shape.CONTINUOUS and len(model.scale) > 1
        parts = (TWICE if kinked else 2 * _SLICES) * sheets
    # Early and late mass end far apart in a corner, and where chance takes it out of a flow that bends.
    if model.shape("rate") or (model.bends_anywhere and any(len(mode.jumps) > 1 for mode in model.modes)):
        parts = max(parts, _SLICES // 2 * routed)
    for k, mode in enumerate(model.modes):
        # One cut Gaussian holds the law at one wall, and not that between two.
        if len(mode.guards) > 1 and any(jump.reflects(k) for jump in mode.jumps):
            parts = max(parts, _SLICES // 2 * routed)
        if Model((mode,), model.scale, model.control).shape("drift") > Shape.AFFINE:
            rated = any(isinstance(jump.trigger, Rate) for jump in mode.jumps)
            parts = max(parts, routed * (_SLICES if any(g.diffusive for g in mode.guards) else _SLICES // 2 * rated))
    return max(min(parts, _PARTS, _ENTRIES // len(model.scale) ** 2), (UNSPLIT if triggers else 1) * sheets)
