"""The starting values of a pendulum that strikes a wall."""

import numpy as np

from memjax.tracks._swings import find_swings
from memjax.tracks._track import Track

# A fit starts inside the bounds, where each parameter is felt: the restitution in this range, or at this value if the
# track has one peak, and the drag at this share of the frequency.
_RESTITUTIONS, _USUAL_RESTITUTION, _DRAG = (0.3, 0.97), 0.8, 0.01
# The diffusion moves the angle by this share of the swing in a period. A likelihood with much noise is smooth.
_DIFFUSION = 0.2
# No sample lies at the wall itself, which is taken to be this share of the swing below the troughs.
_BELOW = 0.05
# A wall nearer the top than this share of the top's angle would leave no arc to time.
_NEAREST_WALL = 0.9


def pendulum_values(tracks: list[Track], channel: int) -> dict[str, float]:
    """Take a swing from the wall and back, in the longest track, as a small oscillation about zero."""
    swings = find_swings(max(tracks, key=lambda track: len(track.rows)), channel)
    if swings is None:
        return {}
    (wall, top), period = swings.levels(), sum(swings.durations())
    arc = 2 * np.arccos(np.clip(wall / top, -1, _NEAREST_WALL)) if top > 0 else np.pi
    squares = swings.extremes()[1] ** 2 - wall**2
    speeds = np.sqrt(squares[squares > 0])
    ratio = np.median(speeds[1:] / speeds[:-1]) if len(speeds) > 1 else _USUAL_RESTITUTION
    frequency = float(arc / period)
    return {
        "frequency": frequency,
        "restitution": float(np.clip(ratio, *_RESTITUTIONS)),
        "drag": _DRAG * frequency,
        "diffusion": _DIFFUSION * (top - wall) / period**0.5 * frequency,
        "wall": wall - _BELOW * (top - wall),
    }
