"""Starting values for any system, at the data's own scale."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from memjax.model._hybrid import AbstractSystem
from memjax.model._prior import Gaussian
from memjax.systems import LaggedThermostat, Thermostat
from memjax.tracks._signal import LEAST_NOISE, noise_level, usual_step
from memjax.tracks._track import Track

# A measured state lies within this many deviations of the noise of its first sample, or this share of the spread.
_FIRST_NOISES, _FIRST_SHARE = 3.0, 0.2
# A state that is not measured is taken to be a speed, of the size that this share of the steps stays below.
_FAST = 0.9
# A threshold lies within this many deviations of its wander.
_WANDERS = 3.0


class Reading(NamedTuple):
    """What a system's own reader makes of the tracks.

    Attributes:
        system: The system that suits them.
        tracks: The mended tracks.
        values: Parameters of the system to start from.
        sign: -1 if a ball's axis points down in the files, and otherwise 1.
        bounds: The least values that the tracks could show, by the parameters' full names.
    """

    system: AbstractSystem
    tracks: list[Track]
    values: dict[str, float]
    sign: int = 1
    bounds: Mapping[str, float] = MappingProxyType({})


def noise_levels(tracks: list[Track]) -> np.ndarray:
    """Estimate the noise of each channel."""
    levels = []
    for track in tracks:
        least = LEAST_NOISE * (np.nanmax(track.ys, 0) - np.nanmin(track.ys, 0))
        found = [track.noise.get(k) or noise_level(track.ts, column) for k, column in enumerate(track.ys.T)]
        levels.append(np.maximum(found, least))
    median = np.median(levels, 0)
    return np.where(median > 0, median, 1.0)


def first_state(
    system: AbstractSystem, track: Track, measured: list[int], signs: np.ndarray, noise: np.ndarray
) -> Gaussian:
    """Guess the state at a track's start: what a reader found, else the first sample, else broadly zero."""
    ts, ys = track.ts, track.ys
    spread = np.maximum(np.nanstd(ys, 0), noise)
    step = usual_step(ts) if ts[-1] > ts[0] else 1.0
    moves = np.abs(np.diff(ys, axis=0))
    speed = np.quantile(moves[np.isfinite(moves)], _FAST) / step if np.isfinite(moves).any() else 0.0
    mean, std = np.zeros(len(signs)), np.full(len(signs), speed or spread.max())
    firsts = np.isfinite(ys).argmax(0)
    mean[measured] = signs[measured] * ys[firsts, np.arange(len(measured))]
    std[measured] = np.where(firsts == 0, np.maximum(_FIRST_NOISES * noise, _FIRST_SHARE * spread), spread)
    for place, (value, deviation) in track.start.items():
        mean[place], std[place] = value, deviation
    modes = None
    if isinstance(system, Thermostat | LaggedThermostat):
        # Past a switching temperature only one mode is possible.
        slack = _WANDERS * float(getattr(system, "wander", 0))
        possible = np.array([mean[0] > float(system.low) - slack, mean[0] < float(system.high) + slack])
        modes = possible / possible.sum()
    return Gaussian(mean, np.diag(std**2), mode_probabilities=modes)
