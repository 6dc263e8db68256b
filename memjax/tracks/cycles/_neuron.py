"""The repairs to a neuron's track, and the starting values."""

import itertools

import numpy as np

from memjax.model._hybrid import AbstractSystem
from memjax.tracks._settings import Settings
from memjax.tracks._signal import noise_level, usual_step
from memjax.tracks._starts import Reading
from memjax.tracks._swings import between, shortened
from memjax.tracks._track import Track, counted
from memjax.tracks.cycles._relaxation import fit_relaxation
from memjax.tracks.cycles._spikes import find_spikes

# Fewer samples than this show no spike.
_LEAST_SAMPLES = 8
# A reset drops by this share of the largest drop between two samples, and by this many deviations of the noise.
_RESET_SHARE, _RESET_NOISES = 0.5, 6.0
# A stretch without a spike at either end is another stimulus if it is this many times the longest interval.
_SILENT = 2.0
# Spikes start at different voltages if those scatter by this many times what noise and sampling explain, and by as
# many times the second share of the range between spikes, which no fit would notice.
_UNEVEN, _SLIGHT = 3.0, 0.005
# With no reset in the track, the threshold starts this share of the range above it.
_ABOVE = 0.1


def read_neurons(system: AbstractSystem, tracks: list[Track], channel: int, settings: Settings) -> Reading:
    """Mend tracks whose `channel` is the voltage, and take the starting values from the longest."""
    if not settings.raw:
        tracks = [_mended(track, channel, settings) for track in tracks]
    longest = max(tracks, key=lambda track: len(track.ts))
    return Reading(system, tracks, _values(*longest.samples(channel)[1:]))


def _resets(ts: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """List the samples that come first after a reset."""
    drops = -np.diff(ys)
    least = max(_RESET_SHARE * drops.max(initial=0), _RESET_NOISES * noise_level(ts, ys))
    return 1 + np.flatnonzero(drops > least)


def _mended(track: Track, channel: int, settings: Settings) -> Track:
    if len(ys := track.samples(channel)[2]) < _LEAST_SAMPLES or np.ptp(ys) == 0:
        return track
    track = track if settings.keep_samples else _without_spikes(track, channel)
    rows, ts, ys = track.samples(channel)
    resets = _resets(ts, ys)
    if not len(resets):
        track = track.doubting("No spike was found, so the threshold and the reset mean nothing.")
    if len(resets) < 2:
        return shortened(track, channel, settings, leg=float(np.ptp(ts)) / 2)
    intervals = np.diff(ts[resets])
    # Noise alone makes long waits too, and those show as intervals that vary.
    silent = _SILENT * intervals.max() + intervals.std() * len(intervals) ** 0.5
    first = int(rows[resets[0]]) if ts[resets[0]] - ts[0] > silent else 0
    last = int(rows[resets[-1]]) + 1 if ts[-1] - ts[resets[-1]] > silent else len(track.ts)
    track = between(track, first, last, settings, ("where the firing begins", "where the firing ends"))
    return shortened(track, channel, settings, leg=float(np.median(intervals)) / 2)


def _without_spikes(track: Track, channel: int) -> Track:
    """Leave out each spike's samples, and stop the model's clock meanwhile, since its reset takes no time."""
    rows, ts, ys = track.samples(channel)
    noise = noise_level(ts, ys)
    spikes = find_spikes(ts, ys, noise)
    if not len(spikes):
        return track
    inside, spans = np.zeros(len(track.rows), bool), ts[spikes + np.array([1, 0])]
    for before, after in spikes:
        # A spike that the end cuts off has no sample after it.
        inside[rows[before] + 1 : rows[after] + (after == len(ys) - 1)] = True
    track = track.without(inside, f"The samples of {counted(len(spikes), 'spike')}").pausing(spans)
    track = track.assuming(
        f"The model's clock stops for the {np.median(np.diff(spans)):.3g} that a spike lasts, so the threshold is "
        "where one starts."
    )
    onsets = ys[spikes[:, 0]]
    move = np.sqrt(np.mean((onsets - ys[np.maximum(spikes[:, 0] - 1, 0)]) ** 2))
    if np.std(onsets) > _UNEVEN * max(np.hypot(noise, move / 2), _SLIGHT * np.ptp(track.samples(channel)[2])):
        track = track.doubting(
            f"The spikes start anywhere from {onsets.min():.4g} to {onsets.max():.4g}, and the model has one "
            "threshold. Choose a stretch of steady firing with `since` and `until`."
        )
    return track


def _values(ts: np.ndarray, ys: np.ndarray) -> dict[str, float]:
    if len(ts) < _LEAST_SAMPLES or np.ptp(ys) == 0:
        return {}
    resets, noise = _resets(ts, ys), noise_level(ts, ys)
    legs = [slice(*ends) for ends in itertools.pairwise([0, *resets.tolist(), len(ts)])]
    period = float(np.median(np.diff(ts[resets])) if len(resets) > 1 else np.ptp(ts) / len(legs))
    found = fit_relaxation(ts, ys, [legs], period, float(np.ptp(ys)), noise)
    if found is None:
        return {}
    leak, (level,), diffusion = found
    values = {"current": leak * level, "leak": leak, "diffusion": diffusion}
    if not len(resets):
        return values | {"threshold": float(ys.max() + _ABOVE * np.ptp(ys)), "reset": float(ys.min())}
    # A reset comes half a step, on average, from the samples on its two sides.
    before, after, half = float(np.median(ys[resets - 1])), float(np.median(ys[resets])), usual_step(ts) / 2
    threshold = before + max(leak * (level - before), 0) * half + diffusion * half**0.5
    return values | {"threshold": threshold, "reset": after - max(leak * (level - after), 0) * half}
