"""The repairs to a ball's track, each with a sentence that says so, and the starting values that its arcs give."""

import dataclasses
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from memjax.io._cells import some
from memjax.model._hybrid import AbstractSystem
from memjax.tracks._model import NOISE
from memjax.tracks._settings import Settings
from memjax.tracks._signal import LEAST_NOISE, noise_level, running_median, usual_step
from memjax.tracks._starts import Reading
from memjax.tracks._swings import between, shortened
from memjax.tracks._track import Track, counted
from memjax.tracks.ball._arcs import SHORT, find_arcs
from memjax.tracks.ball._ends import without_contacts
from memjax.tracks.ball._scale import moving
from memjax.tracks.ball._summary import Arcs

# The ball moves at a row if, within half a fall, it covers this share of the track's extent and this many
# deviations of the noise. To leave out more than `_MUCH` of such rows draws a warning.
_MOVING_SHARE, _MOVING_NOISES, _MUCH = 0.05, 6.0, 1 / 3
# Arcs are a poor account if they miss the samples by this share of the extent, and this multiple of their noise.
_POOR_SHARE, _POOR_NOISES = 0.03, 1.5
# Floors differ if they lie this many deviations apart: between files, and between a file and a saved model.
_OTHER_FLOOR, _MOVED_FLOOR = 2.0, 4.0
# A fit starts inside the bounds, where each parameter is felt: the restitution in this range, the drag at this
# over the time of a fall or more, and the diffusion at what changes a fall's speed by this share or more.
_RESTITUTIONS, _LEAST_DRAG, _LEAST_DIFFUSION = (0.02, 0.99), 0.01, 0.003
# A likelihood with too much noise is smooth, and one with too little is not.
_DIFFUSION_MARGIN = 1.5
# A gravity that is this many times what the arcs show, or as many times less, is in other units.
_OTHER_UNITS = 3.0
# The first velocity is known to what this many deviations of the noise make in the time of a fall.
_START_NOISES = 3.0
# The search takes a few seconds for this many rows, and may be run a dozen times.
_SEARCHED_ROWS = 4096


def read_balls(
    system: AbstractSystem,
    tracks: list[Track],
    channel: int,
    places: tuple[int, int],
    sign: int | None,
    settings: Settings,
) -> Reading:
    """Mend tracks whose `channel` measures the height. The height and its velocity are at `places` in the state.

    Raises:
        ValueError: If a track is too short, if nothing in it moves like a ball, or if the axes differ.
    """
    tracks = [_follow(track, channel, sign, settings) for track in tracks]
    signs = [track.arcs.sign for track in tracks if track.arcs]
    if len(set(signs)) > 1:
        raise ValueError(
            f"The axis seems to point up in {tracks[signs.index(1)].name} and down in "
            f"{tracks[signs.index(-1)].name}. Fit them apart, or set `axis`."
        )
    tracks = _level_floors(tracks, channel) if settings.given("floor") is None else tracks
    values = _values([track.arcs for track in tracks if track.arcs])
    # With less noise, a fit would set aside good samples for the slightest misfit, such as bounces that differ.
    bounds = {NOISE: LEAST_NOISE * min(np.ptp(running_median(track.samples(channel)[2], 3)) for track in tracks)}
    return Reading(system, [_started(track, channel, places) for track in tracks], values, signs[0], bounds)


def _follow(track: Track, channel: int, sign: int | None, settings: Settings) -> Track:
    """Narrow a track to the free flight that `channel` shows, and mend its faults."""
    if len(track.rows[moving(track.ts, track.ys[:, channel])]) > _SEARCHED_ROWS:
        track = shortened(track, channel, settings, most=_SEARCHED_ROWS)
    track = track if settings.keep_samples else without_contacts(track, channel)
    ts, ys = track.ts, track.ys[:, channel]
    # A row that is there twice, time and all, is one sample.
    twice = (np.diff(ts, prepend=np.nan) == 0) & (np.diff(ys, prepend=np.nan) == 0)
    ys = np.where(twice, np.nan, ys)
    find_lost = track.recording.counted if settings.lost_frames is None else settings.lost_frames
    try:
        arcs = find_arcs(ts, ys, sign=sign, find_lost=find_lost and np.ptp(track.rows) < len(ts))
    except ValueError as error:
        raise ValueError(f"{track.name}: {error} Check `value`, or use `raw` with `values` and `start`.") from None
    if sign is None:
        track = track.assuming(f"The axis points {'up' if arcs.sign > 0 else 'down'}; `axis` overrides this.")
    if arcs.marks:
        track = track.assuming(f"The rows are not frames, but the {arcs.marks} of the hops.")
    track = _corrected(track, arcs, channel)
    if not settings.keep_samples:
        track = track.without(arcs.glitches, "Glitches far from the path")
        track = track.without(arcs.repeated | twice, "Repeated frames")
    end = "where the bounces end" if arcs.edge is None else "where the ball falls past the floor, as off a table"
    flight = between(track, arcs.rows.start, arcs.rows.stop, settings, ("where free flight begins", end))
    used = np.isin(track.rows, flight.rows) & ~(arcs.glitches & track.blank[track.rows])
    # The fall past an edge is explained, although it is not used.
    used[arcs.edge or len(ts) :] = True
    flight = dataclasses.replace(flight, arcs=arcs, warnings=_doubts(arcs, ys, used))
    # The first bounces are the exact ones.
    return shortened(flight, channel, dataclasses.replace(settings, since=flight.ts[0]))


def _corrected(track: Track, arcs: Arcs, channel: int) -> Track:
    """Put the times right for lost and copied frames, and the heights for a floor that drifts."""
    lost, extra = arcs.frames > 1, arcs.frames == 0
    if lost.any():
        track = track.assuming(
            f"The file lacks {counted(int(np.sum(arcs.frames[lost] - 1)), 'frame')}, before line "
            f"{some(track.lines[lost])}, so later times are moved on; `lost_frames=False` overrides this."
        )
    if extra.any():
        where = some(track.lines[extra])
        track = track.assuming(f"Copied frames take no time, on line {where}; `lost_frames=False` overrides this.")
    delays, shift = np.interp(np.arange(len(track.times)), track.rows, arcs.ts - track.ts), track.shift.copy()
    if arcs.drift is not None:
        shift[track.rows, channel] += arcs.drift
        track = track.assuming(
            f"The impacts drift by {arcs.drift[-1]:+.3g}, as when the ball moves across the view. Heights count from a "
            "curve through them, and the floor is that at the start."
        )
    return dataclasses.replace(track, times=track.times + delays, shift=shift)


def _doubts(arcs: Arcs, ys: np.ndarray, used: np.ndarray) -> tuple[str, ...]:
    """Say what in the samples `ys` speaks against one ball on one floor."""
    seen = np.isfinite(ys)
    smooth = ys[seen] if arcs.marks else running_median(ys[seen], 5)
    width, extent = max(round(arcs.fall_time / 2 / usual_step(arcs.ts)), 3), np.ptp(smooth)
    reach = np.ptp(sliding_window_view(np.pad(smooth, (width // 2, (width - 1) // 2), "edge"), width), axis=1)
    moves = reach > _MOVING_SHARE * extent + _MOVING_NOISES * min(arcs.noise, raw := noise_level(arcs.ts, ys))
    dropped, doubts = int(np.sum(moves & ~used[seen])), []
    if dropped > _MUCH * moves.sum():
        doubts.append(
            f"Of the {moves.sum()} rows in which the ball moves, {dropped} are left out, since one bouncing ball "
            "does not explain them. Look at the track, and choose a stretch with `since` and `until`."
        )
    if arcs.second_wall is not None:
        doubts.append(
            f"The ball also turns sharply near {arcs.second_wall:.3g}, as at a second wall, and the model has only "
            "a floor. Choose one bounce with `since` and `until`, or write a system with two walls."
        )
    if not arcs.marks and arcs.noise > max(_POOR_SHARE * extent, _POOR_NOISES * raw):
        doubts.append(
            f"The arcs miss the samples by about {arcs.noise:.2g}, which is more than their noise. The hops may be "
            "too brief for the frame rate, or the floor may drift; do not trust the values."
        )
    if not arcs.bounces:
        doubts.append("No bounce was found.")
    return tuple(doubts)


def _level_floors(tracks: list[Track], channel: int) -> list[Track]:
    """Shift each ball whose floor clearly differs from the first's, as when the camera was moved."""
    every = [track.arcs for track in tracks if track.arcs is not None]
    first, levelled = every[0], []
    for track, arcs in zip(tracks, every, strict=True):
        gap = arcs.sign * (arcs.values["floor"] - first.values["floor"])
        if arcs.bounces and first.bounces and abs(gap) > _OTHER_FLOOR * np.hypot(arcs.floor_error, first.floor_error):
            lift = arcs.sign * gap
            arcs = dataclasses.replace(
                arcs, values=arcs.values | {"floor": first.values["floor"]}, start=arcs.start - [lift, 0]
            )
            shift = track.shift + gap * (np.arange(track.shift.shape[1]) == channel)
            note = f"Its floor lies {gap:+.4g} from the first file's; a floor in `values` overrides this."
            track = dataclasses.replace(track, shift=shift, arcs=arcs).assuming(note)
        levelled.append(track)
    return levelled


def _values(every: list[Arcs]) -> dict[str, float]:
    """Give the parameters that a fit of these flights starts from."""
    every = [arcs for arcs in every if arcs.bounces] or every
    values = {name: float(np.median([arcs.values[name] for arcs in every])) for name in every[0].values}
    fall, gravity = every[0].fall_time, values["gravity"]
    return values | {
        "restitution": float(np.clip(values["restitution"], *_RESTITUTIONS)),
        "drag": max(values["drag"], _LEAST_DRAG / fall),
        "diffusion": max(_DIFFUSION_MARGIN * values["diffusion"], _LEAST_DIFFUSION * gravity * fall**0.5),
        "floor": values["floor"] - (0 if every[0].bounces else gravity * fall**2 / 2),
    }


def _started(track: Track, channel: int, places: tuple[int, int]) -> Track:
    """Give a track the start that its arcs show, if it begins where they do."""
    arcs = track.arcs
    if arcs is None or abs(arcs.ts[arcs.rows.start] - track.ts[0]) > usual_step(arcs.ts) / 2:
        return track
    velocity_std = _START_NOISES * arcs.noise / arcs.fall_time + arcs.values["diffusion"] * usual_step(arcs.ts) ** 0.5
    start = {places[0]: (float(arcs.start[0]), arcs.noise), places[1]: (float(arcs.start[1]), velocity_std)}
    # Differences measure the noise only between frames, of which there are enough.
    sparse = arcs.marks or np.isfinite(track.ys[:, channel]).sum() < SHORT
    return dataclasses.replace(track, start=start, noise={channel: arcs.noise} if sparse else {})


def mismatches(track: Track, system: Any, settings: Settings, *, saved: bool) -> list[str]:
    """Point out a gravity in other units than the file's, and a floor that is not where a saved model has it."""
    arcs, sentences = track.arcs, []
    if arcs is None:
        return []
    given, seen = float(system.gravity), arcs.values["gravity"]
    if (saved or settings.given("gravity") is not None) and not seen / _OTHER_UNITS < given < _OTHER_UNITS * seen:
        sentences.append(f"gravity is set to {given:g}, but the arcs show about {seen:.3g}. Use the file's units.")
    kept, found = arcs.sign * float(system.floor), arcs.sign * arcs.values["floor"]
    moved = arcs.bounces and abs(kept - found) > _MOVED_FLOOR * (arcs.floor_error + arcs.noise)
    if saved and moved and settings.given("floor") is None:
        sentences.append(f"The model's floor is {kept:.6g}, but the file's seems to be {found:.6g}; `values` moves it.")
    return sentences
