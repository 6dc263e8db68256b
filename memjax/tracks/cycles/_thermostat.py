"""The repairs to a thermostat's track, the choice of a model with a lag, and the starting values."""

import dataclasses
import itertools

import numpy as np

from memjax.model._hybrid import AbstractSystem
from memjax.systems import LaggedThermostat
from memjax.tracks._settings import Settings
from memjax.tracks._signal import usual_step
from memjax.tracks._starts import Reading
from memjax.tracks._swings import Swings, between, find_swings, shortened, without_glitches
from memjax.tracks._track import Track
from memjax.tracks.cycles._relaxation import fit_relaxation
from memjax.tracks.cycles._turns import Lag, measure_lag

# A first or last leg is no part of a cycle if it ends this many swings beyond the farthest turn.
_BEYOND = 0.5
# A gap may hide a switch if it is longer than this share of the shorter leg. A stretch between gaps is fitted alone
# if it has this many turns, and this share of all.
_GAP_LEGS, _LEAST_TURNS, _LEAST_SHARE = 0.5, 6, 1 / 3
# A warm-up is used from where it has covered this share of its way, so that the heater is surely on.
_UNDER_WAY = 0.05
# Thresholds wander if the turns scatter by this share of the swing, and by this many times what noise and the
# sampling explain.
_WANDER_SHARE, _WANDER_ERRORS = 0.08, 2.0
# A fit starts where each parameter is felt: with this share of the swing as the wander, and as the gap between the
# thresholds, or more.
_LEAST_WANDER, _LEAST_GAP = 0.03, 0.15
# The shift forgets in this many periods. A few cycles cannot tell that time, so it is held.
_WANDER_PERIODS = 3.0
# Bounds of a fit. At a rate below this many inverse periods the legs are straight, and only the slopes are known.
# A lag below this share of a leg cannot be seen, and makes the equations stiff.
_LEAST_RATE, _LEAST_LAG = 0.05, 0.02
# A level starts at least this share of the swing beyond its threshold, so that the threshold is reached.
_REACH = 0.1
# A thermostat's row costs a fit several times what a ball's does, and with a lag more still. So a fit gets only this
# many, without a lag and with one, and a first fit then ends within two minutes.
_PLAIN_ROWS, _LAGGED_ROWS = 512, 256


def read_thermostats(
    system: AbstractSystem, tracks: list[Track], channel: int, settings: Settings, *, may_change: bool
) -> Reading:
    """Mend tracks whose `channel` is the temperature, and take the starting values from the longest."""
    whole = tracks if settings.raw else [_mended(track, channel, settings) for track in tracks]
    tracks = [shortened(track, channel, settings, most=_PLAIN_ROWS) for track in whole]
    longest = max(range(len(tracks)), key=lambda k: len(tracks[k].ts))
    swings = find_swings(tracks[longest], channel)
    if swings is None:
        return Reading(system, tracks, {})
    lag, period = measure_lag(swings), sum(swings.durations())
    reasons = ["the turns are round"] * lag.clear + ["the turning points wander"] * _wanders(swings)
    if reasons and may_change and _may_add_states(system, tracks, settings):
        system = LaggedThermostat()
        note = f"Since {' and '.join(reasons)}, the system is LaggedThermostat; `raw` overrides this."
        whole = [track.assuming(*[note] * (k == longest)) for k, track in enumerate(whole)]
    bounds = {"system.rate": _LEAST_RATE / period}
    if not isinstance(system, LaggedThermostat):
        return Reading(system, tracks, _values(swings, Lag(0.0, False, 0.0, 0.0)), bounds=bounds)
    tracks = [shortened(track, channel, settings, most=_LAGGED_ROWS) for track in whole]
    swings = find_swings(tracks[longest], channel) or swings
    values = _values(swings, lag) | {
        "lag": lag.lag,
        "wander": max(_scatter(swings), _LEAST_WANDER * float(np.ptp(swings.levels()))),
        "wander_time": _WANDER_PERIODS * period,
    }
    bounds["system.lag"] = _LEAST_LAG * min(swings.durations())
    return Reading(system, [_started(track, channel, values) for track in tracks], values, bounds=bounds)


def _may_add_states(system: AbstractSystem, tracks: list[Track], settings: Settings) -> bool:
    """Tell whether nothing that the user gave is meant for a system with one state."""
    on_grid = settings.options.get("method") not in (None, "auto") or settings.options.get("order") not in (None, 2)
    one_state = on_grid or settings.start is not None or settings.start_std is not None
    fixed = settings.raw or isinstance(system, LaggedThermostat) or tracks[0].ys.shape[1] > 1
    return settings.for_fit and not (one_state or fixed)


def _mended(track: Track, channel: int, settings: Settings) -> Track:
    """Leave out glitches, the wait before a warm-up, and what follows once the thermostat is switched off."""
    track = track if settings.keep_samples else without_glitches(track, channel)
    swings = find_swings(track, channel)
    if swings is None or len(swings.inner) == len(swings.turns):
        return track.doubting("No whole cycle was found, so the switching temperatures may mean nothing.")
    track = _between_gaps(track, swings, settings)
    swings = find_swings(track, channel) or swings
    ys, turns, (troughs, peaks) = swings.ys, swings.turns, swings.extremes()
    margin = _BEYOND * np.ptp(swings.levels())
    outside = (ys < troughs.min() - margin) | (ys > peaks.max() + margin)
    first, last = 0, len(track.ts)
    if outside[turns[0]]:
        covered = (ys[: turns[1]] - ys[turns[0]]) / (ys[turns[1]] - ys[turns[0]])
        waiting = int(np.flatnonzero(covered < _UNDER_WAY)[-1])
        # A warm-up that begins at once needs no cut.
        if swings.ts[waiting] - swings.ts[0] > min(swings.durations()) / 2:
            first = int(swings.rows[waiting])
    if outside[turns[-1]]:
        last = int(swings.rows[turns[-2]]) + 1
    return between(track, first, last, settings, ("where the warm-up gets under way", "where the cycles end"))


def _between_gaps(track: Track, swings: Swings, settings: Settings) -> Track:
    """Keep the stretch with the most cycles, if gaps hide whole legs. Across those the likelihood has many peaks."""
    gaps = np.diff(swings.ts) > _GAP_LEGS * min(swings.durations())
    edges = np.r_[0, 1 + np.flatnonzero(gaps), len(swings.ts)]
    counts = np.diff(np.searchsorted(swings.inner, edges))
    k = int(np.argmax(counts))
    if not settings.for_fit or not gaps.any() or counts[k] < max(_LEAST_TURNS, _LEAST_SHARE * counts.sum()):
        return track
    rows = np.r_[0, swings.rows[1:], len(track.ts)]
    reason = "because of a gap that may hide a switch"
    return between(track, int(rows[edges[k]]), int(rows[edges[k + 1]]), settings, (reason, reason))


def _scatter(swings: Swings) -> float:
    """Give the deviation of the turning points about their usual levels, without the overshoot of a warm-up."""
    offsets = [each[len(each) > 2 :] - level for each, level in zip(swings.extremes(), swings.levels(), strict=True)]
    return float(np.sqrt(np.mean(np.concatenate(offsets) ** 2)))


def _wanders(swings: Swings) -> bool:
    inner = swings.turns[1:-1]
    if len(swings.inner) != len(inner):
        return False
    # A turn lies between two samples, so it is missed by up to a move.
    move = np.mean(np.abs(swings.ys[inner] - swings.ys[[inner - 1, inner + 1]]))
    error = np.hypot(swings.noise, move / 2)
    return bool(_scatter(swings) > max(_WANDER_SHARE * np.ptp(swings.levels()), _WANDER_ERRORS * error))


def _values(swings: Swings, lag: Lag) -> dict[str, float]:
    """Take the thresholds from the switches, and the other values from the source's course between them."""
    ts, ys, turns = swings.ts, swings.ys, swings.turns
    (bottom, top), period = swings.levels(), sum(swings.durations())
    rising, swing = np.diff(ys[turns]) > 0, top - bottom
    at_peak = np.r_[~rising, rising[-1]]
    switches = ts[turns] - np.where(at_peak, lag.peak_delay, lag.trough_delay)
    crossed, inner = np.interp(switches, ts, ys), np.isin(turns, swings.inner)
    low, high = (float(np.median(crossed[inner & side])) for side in (~at_peak, at_peak))
    middle, half = (low + high) / 2, max(high - low, _LEAST_GAP * swing) / 2

    width = max(lag.lag / 2, usual_step(ts))
    source = ys + lag.lag * (np.interp(ts + width, ts, ys) - np.interp(ts - width, ts, ys)) / (2 * width)
    # The differences reach past a switch, and past the ends.
    edges = np.clip(switches, ts[0], ts[-1])
    guard = width if lag.lag else 0.0
    legs = [
        slice(int(np.searchsorted(ts, begin + guard)), int(np.searchsorted(ts, end - guard, "right")))
        for begin, end in itertools.pairwise(edges)
    ]
    sides = [[leg for leg, up in zip(legs, rising, strict=True) if up == on] for on in (False, True)]
    found = fit_relaxation(ts, source, sides, period, swing, swings.noise * np.hypot(1, lag.lag / width / 2**0.5))
    if found is None:
        # With this rate and these levels, a rise and a fall last as long as they do.
        rise, fall = (swing / np.expm1(duration / period) for duration in swings.durations())
        found = 1 / period, [bottom - fall, top + rise], _REACH * swing / period**0.5
    rate, (off_level, on_level), diffusion = found
    return {
        "low": middle - half,
        "high": middle + half,
        "off_level": min(off_level, bottom - _REACH * swing),
        "on_level": max(on_level, top + _REACH * swing),
        "rate": rate,
        "diffusion": diffusion,
    }


def _started(track: Track, channel: int, values: dict[str, float]) -> Track:
    """Start the source near the first sample, as far off as the fastest heating or cooling puts it."""
    first = float(track.samples(channel)[2][0])
    farthest = max(abs(values[name] - first) for name in ("off_level", "on_level"))
    return dataclasses.replace(track, start={1: (first, values["lag"] * values["rate"] * farthest), 2: (0.0, 1.0)})
