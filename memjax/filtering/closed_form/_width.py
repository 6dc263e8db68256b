"""How a belief's parts are spent. That can depend only on the system's form, since it fixes array shapes."""

import functools
from collections.abc import Sequence

from memjax.compiling._dependence import is_curved
from memjax.filtering._dynamics import Dynamics, Vector
from memjax.filtering._labels import Labels
from memjax.filtering.closed_form._bend import bends_anywhere
from memjax.filtering.closed_form._layout import by_chance

ROUTES = (1, 2, 4)
"""The numbers of routes to choose from. More than four jumps to one mode share codes, but any four in a row differ."""

# Two parts hold the skew that one guard leaves. Corners in a model that bends take eight. So does a rate out of a drift
# that bends. Where noise carries such a drift to a guard, early and late mass end far apart, which takes the most.
_PAIR, _SLICED, _MOST = 2, 8, 16
# By default a belief has no more parts than this, and its parts no more covariance entries than this.
_PARTS, _ENTRIES = 64, 1200
# Routes are worth more than width. With this many, they use up the default parts of a model that does not bend.
_ENOUGH_ROUTES = 4


def spend(options: Sequence[Labels], parts: int) -> Labels:
    """Spend at most `parts` on routes first, and then on a width that is a power of two.

    `options` has the labels that mass can reach with each number of `ROUTES`.
    """
    labels = max((option for option in options if len(option.flat) <= parts), key=lambda option: len(option.flat))
    return labels.with_width(2 ** ((parts // len(labels.flat)).bit_length() - 1))


def default_parts(options: Sequence[Labels], dynamics: Dynamics, x: Vector) -> int:
    """Choose the number of parts for a system."""
    modes = [dynamics.within(index) for index in range(len(dynamics.modes))]
    sheets, routed = len(options[0].flat), len(options[-1].flat)
    width = 1 if routed >= _ENOUGH_ROUTES * sheets else _PAIR
    if any(len(mode.jumps) > 1 for mode in modes) and bends_anywhere(dynamics, x):
        width = _SLICED
    for mode in modes:
        if is_curved(functools.partial(mode.velocity, 0.0), x) and any(map(by_chance, mode.jumps)):
            width = max(width, _MOST if any(guard.diffusive for guard in mode.guards) else _SLICED)
    return max(min(width * routed, _PARTS, _ENTRIES // len(x) ** 2), _PAIR * sheets)
