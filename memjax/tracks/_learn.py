"""Fitting recordings as they come from a file."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from memjax._arrays import floats_to_arrays
from memjax.filtering.batch._names import labels
from memjax.io._recording import Recording
from memjax.learning._fit import fit
from memjax.learning._progress import Interrupted
from memjax.learning._result import FitWarning
from memjax.model._hybrid import AbstractSystem
from memjax.systems import BouncingBall, LaggedThermostat
from memjax.tracks._model import NOISE, parameters, resolve
from memjax.tracks._problem import Problem, prepare
from memjax.tracks._report import START, RecordingFit, numbers_of, report
from memjax.tracks._settings import Settings
from memjax.tracks._track import as_track

# The parameters that a recording seldom determines, which are learned only when asked for.
_HELD = {BouncingBall: ("system.quadratic_drag", "system.impact_noise"), LaggedThermostat: ("system.wander_time",)}
# With fewer different values than this, a likelihood has no maximum.
_LEAST_VALUES = 3


def fit_recording(
    recording: Recording | Sequence[Recording],
    system: AbstractSystem | type[AbstractSystem] | None = None,
    *,
    values: Mapping[str, Any] | None = None,
    fix: Sequence[str] | str = (),
    free: Sequence[str] | str = (),
    measure: Sequence[str | int] | str | None = None,
    start: Sequence[float] | None = None,
    start_std: Sequence[float] | None = None,
    start_mode: int | None = None,
    since: float | None = None,
    until: float | None = None,
    axis: str | None = None,
    lost_frames: bool | None = None,
    keep_samples: bool = False,
    raw: bool = False,
    parts: int | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> RecordingFit:
    """Do what `memjax fit` does: mend a recording, take starting values from it, fit it, and measure the bounces.

    Values go in and come out in the recording's units and along its axis. Each of the result's `warnings` is also
    issued as a `FitWarning`.

    Args:
        recording: What `read_recording` returned, or a list of such to fit jointly.
        system: A system or its class; by default `BouncingBall`. A built-in one starts from the data, and any other
            from its own values.
        values: Parameters to start from, by name; `"noise"` is the sensor's deviation.
        fix: Parameters to hold. `"start"` is the starting state.
        free: Parameters to learn as well. By default those are the noise, the system's parameters but for a ball's
            `quadratic_drag` and `impact_noise` and a thermostat's `wander_time`, and a `BouncingBall`'s start.
        measure: The state behind each column of values, by name or by number from 1; by default the first states.
        start: The state at the first sample that is used.
        start_std: The deviation of each of its coordinates.
        start_mode: The mode there.
        since: The time from which to use the samples; by default, where the motion begins.
        until: The time up to which to use them; by default, as long as the motion can be followed.
        axis: `"up"` or `"down"`, the way in which a ball's values grow; by default from the arcs.
        lost_frames: Whether to look for frames that a ball's film lacks; by default, if its times count the rows.
        keep_samples: Whether to use glitches, repeated frames, spikes and every sample of a dense recording too.
        raw: Whether to use every sample as it is.
        parts: As for `MomentFilter`.
        max_steps: As for `fit`.
        progress: As for `fit`.

    Raises:
        ValueError: For bad input, and if nothing in a ball's recording moves like one.
        KeyboardInterrupt: On Ctrl-C, with the best values so far in its message and as its `values`.
    """
    several = isinstance(recording, Sequence)
    recordings = list(recording) if isinstance(recording, Sequence) else [recording]
    if not recordings or not all(isinstance(each, Recording) for each in recordings):
        raise TypeError("`recording` must be what `read_recording` returns, or a list of such. For arrays, use `fit`.")
    system = BouncingBall if system is None else system
    built = system() if isinstance(system, type) else system
    if not isinstance(built, AbstractSystem):
        raise TypeError(f"`system` is {system!r}; pass a subclass of `AbstractSystem`, or an instance of one.")
    settings = Settings(
        values={} if values is None else values,
        fix=_listed(fix),
        free=_listed(free),
        measure=None if measure is None else _listed(measure),
        start=start,
        start_std=start_std,
        start_mode=start_mode,
        since=since,
        until=until,
        axis=axis,
        lost_frames=lost_frames,
        keep_samples=keep_samples,
        raw=raw,
        options={"parts": parts},
    )
    names = [f"recording {k + 1}" if several else "The recording" for k in range(len(recordings))]
    tracks = [as_track(each, name, settings) for each, name in zip(recordings, names, strict=True)]
    problem = prepare(tracks, floats_to_arrays(built), settings, None)
    found, _ = learn(problem, free_names(problem, settings), max_steps, progress=progress)
    for sentence in found.warnings:
        warnings.warn(sentence, FitWarning, stacklevel=2)
    return found


def _listed(names: Sequence[Any] | str) -> list[Any]:
    return [names] if isinstance(names, str) else list(names)


def free_names(problem: Problem, settings: Settings) -> list[str]:
    """List what to learn: the system, the noise and a ball's start, less `fix` and with `free`."""
    model = problem.model
    masks = {
        leaf.path: np.full(leaf.shape, leaf.path == NOISE or leaf.path.startswith("system."))
        for leaf in parameters(model)
    }
    masks |= {
        path: np.array(False) for kind, paths in _HELD.items() if isinstance(model.system, kind) for path in paths
    }
    masks[START] = np.array(isinstance(model.system, BouncingBall))
    for option, names in (("free", settings.free), ("fix", settings.fix)):
        for name in names:
            if option == "fix" and name in settings.free:
                raise ValueError(f"{name!r} is in both `fix` and `free`; drop one.")
            if name == "start":
                masks[START] = np.array(option == "free")
            else:
                leaf, elements = resolve(name, model, option)
                masks[leaf.path].flat[elements.ravel()] = option == "free"
    free = []
    for path, mask in masks.items():
        free += [path] if mask.all() else np.array(labels(path, mask.shape))[mask.ravel()].tolist()
    if not free:
        raise ValueError("Every parameter is fixed. To run a model as it is, use `memjax filter`.")
    return free


def learn(
    problem: Problem, free: list[str], max_steps: int, *, progress: bool | None, starts: int = 1
) -> tuple[RecordingFit, Problem]:
    """Maximise the likelihood. Return the result, and the problem with the fitted model in it."""
    if any(len(np.unique(track.ys[np.isfinite(track.ys)])) < _LEAST_VALUES for track in problem.tracks):
        raise ValueError("A recording needs three or more different values to learn from. Check `value`.")
    ts, ys = map(list, zip(*map(problem.padded, problem.tracks), strict=True))
    # A start that the user has put beyond a bound overrules it.
    shown = numbers_of(problem)
    values = {path: number.value for path, number in shown.items() if path in free}
    bounds = {path: (least, None) for path, least in problem.bounds.items() if values.get(path, least) > least}
    search = {"max_steps": max_steps, "progress": progress, "starts": starts}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            result = fit(problem.filter, problem.priors, ts, ys, free=free, bounds=bounds, **search)
    except Interrupted as stop:
        best = {shown[key].name: shown[key].seen(value) for key, value in stop.values.items()}
        raise Interrupted(best, stop.log_likelihood) from None
    problem = dataclasses.replace(problem, filter=result.filter, priors=result.prior)
    return report(problem, result), problem
