"""What fitting and filtering share: the mended tracks, and a filter and priors that suit them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from memjax.filtering._filter import MomentFilter
from memjax.filtering.batch._names import Model
from memjax.io._cells import time_text
from memjax.io._model import SavedModel
from memjax.io._model_parts import LinearResidual
from memjax.learning._likelihood import padded_length
from memjax.model._hybrid import AbstractSystem
from memjax.model._prior import Prior
from memjax.systems import LaggedThermostat, Neuron, Thermostat, WallPendulum
from memjax.tracks import _model
from memjax.tracks._settings import SIGNS, Settings
from memjax.tracks._starts import Reading, first_state, noise_levels
from memjax.tracks._swings import shortened
from memjax.tracks._track import Track
from memjax.tracks.ball._mend import mismatches, read_balls
from memjax.tracks.cycles._neuron import read_neurons
from memjax.tracks.cycles._pendulum import pendulum_values
from memjax.tracks.cycles._thermostat import read_thermostats

# Short tracks are padded to this length, so that they share one compiled program.
_SHORTEST = 256
# The sensor's noise starts this many times as large as it seems, since too little loses the track.
_NOISE_MARGIN = 1.2
_NOTES = "command_line"


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model and its data.

    Attributes:
        names: The states' names.
        sign: -1 if a ball's axis points down in the files, and otherwise 1.
        assumptions: A sentence for each guess.
        warnings: Reasons to doubt that the model suits the tracks.
        bounds: The least values that the tracks could show, by the parameters' full names.
        mended: Whether the tracks were open to repairs.
    """

    filter: MomentFilter
    priors: list[Prior]
    tracks: list[Track]
    names: list[str]
    sign: int
    assumptions: list[str]
    warnings: list[str]
    bounds: Mapping[str, float]
    mended: bool

    @property
    def model(self) -> Model:
        """The system and the sensor."""
        return Model(self.filter.system, self.filter.sensor, None)

    @property
    def residual(self) -> LinearResidual:
        """The sensor's residual."""
        return self.model.sensor.residual

    @property
    def axis(self) -> str:
        """The way in which the files' values grow."""
        return "up" if self.sign > 0 else "down"

    @property
    def signs(self) -> np.ndarray:
        """The factor from each state to the files' axis."""
        return _model.axis_signs(self.filter.system, len(self.names), self.sign)

    def along_file(self, track: Track, states: np.ndarray) -> np.ndarray:
        """Express the states at a track's first rows, or one at its first, along the axis of its file."""
        shift = track.shift[track.rows][: len(states)] if states.ndim > 1 else track.shift[track.rows][0]
        return states * self.signs + shift @ np.abs(self.residual.matrix)

    def padded(self, track: Track) -> tuple[np.ndarray, np.ndarray]:
        """Give a track's times and samples, followed by missing samples that take no time."""
        extra = (0, padded_length(max(len(track.ts), _SHORTEST)) - len(track.ts))
        return np.pad(track.ts, extra, "edge"), np.pad(track.ys, (extra, (0, 0)), constant_values=np.nan)

    def saved_notes(self, reading: dict[str, Any]) -> dict[str, Any]:
        """Record what a later command needs to treat other files as these were, given the reader's options."""
        first = self.tracks[0]
        return {
            _NOTES: {
                "axis": self.axis,
                "time_unit": first.recording.time_unit,
                "value_units": list(first.recording.value_units),
                "reading": reading,
                "digest": first.digest,
                "mended": self.mended,
            }
        }


def saved_notes(saved: SavedModel | None) -> dict[str, Any]:
    """Give what `memjax fit` noted in a saved model. One that was saved from Python has no such notes."""
    notes = {} if saved is None else saved.notes.get(_NOTES, {})
    kinds = {"axis": str, "time_unit": str, "value_units": list, "reading": dict, "digest": str}
    if notes != {} and not (isinstance(notes, dict) and all(isinstance(notes.get(k), kinds[k]) for k in kinds)):
        raise ValueError("The notes in the saved model are damaged. Fit and save it again.")
    return notes


def saved_sign(saved: SavedModel | None) -> int:
    """Give the sign of a saved model's axis."""
    return -1 if saved_notes(saved).get("axis") == "down" else 1


def prepare(tracks: list[Track], system: AbstractSystem, settings: Settings, saved: SavedModel | None) -> Problem:
    """Mend the tracks, and fill in from them what the settings and the saved model leave open."""
    noted, count = saved_notes(saved), tracks[0].ys.shape[1]
    _check_units(tracks, noted)
    measured = _model.measured_states(_model.readout(system, settings, saved, count))
    system, tracks, guessed, sign, bounds = _read(system, tracks, measured, settings, saved)
    names, residual = _model.state_names(system, settings, saved), _model.readout(system, settings, saved, count)
    signs, noise = _model.axis_signs(system, len(names), sign), noise_levels(tracks)

    def named(track: Track, sentence: str) -> str:
        return f"{track.name}: " * (len(tracks) > 1) + sentence

    assumptions = [named(track, sentence) for track in tracks for sentence in track.assumptions]
    warnings = [named(track, sentence) for track in tracks for sentence in track.warnings]
    if saved is None:
        residual = LinearResidual(np.asarray(residual.matrix) * signs, residual.offset)
    model = Model(system, _model.make_sensor(residual, _NOISE_MARGIN * noise, settings, saved), None)
    for name in settings.fix:
        if name in settings.values:
            _model.resolve(name, model, "fix")
    if saved is None:
        model = _model.assign(model, {f"system.{name}": value for name, value in guessed.items()}, 1)
    model = _model.assign(model, settings.values, sign)
    if saved is None:
        if settings.measure is None and len(names) > 1:
            listing = ", ".join(names[k] for k in measured)
            assumptions.append(f"The values measure the {listing}; `measure` overrides this.")
        assumptions.append(f"The model starts from {_model.describe_values(model, sign)}; `values` overrides this.")
    warnings += mismatches(tracks[0], model.system, settings, saved=saved is not None)

    priors = []
    for track in tracks:
        if saved is not None and noted.get("digest", track.digest) == track.digest:
            default = saved.prior
        else:
            default = first_state(model.system, track, measured, signs, noise)
        priors.append(_model.make_prior(model.system, default, signs, settings))
    flt = _filter(model, settings, saved)
    problem = Problem(flt, priors, tracks, names, sign, assumptions, warnings, bounds, not settings.raw)
    if settings.start is None or settings.start_std is None:
        assumptions += [named(t, _start_note(problem, t, prior)) for t, prior in zip(tracks, priors, strict=True)]
    return problem


def _check_units(tracks: list[Track], noted: dict[str, Any]) -> None:
    """Refuse files that name other units than the model or the first file does."""
    first = tracks[0].recording
    wanted = [noted.get("time_unit", first.time_unit), *noted.get("value_units", first.value_units)]
    for track in tracks:
        if track.ys.shape[1] != first.ys.shape[1]:
            raise ValueError(f"{track.name} and {tracks[0].name} have different numbers of columns of values.")
        units = [track.recording.time_unit, *track.recording.value_units]
        for unit, other in zip(units, wanted, strict=False):
            if unit and other and unit != other:
                source = "the model" if noted else tracks[0].name
                raise ValueError(f"{track.name} is in {unit!r}, but {source} is in {other!r}. Convert it.")


def _read(
    system: AbstractSystem, tracks: list[Track], measured: list[int], settings: Settings, saved: SavedModel | None
) -> Reading:
    """Let the reader of the system's kind mend the tracks. A saved model's are mended if those of its fit were."""
    places, sign, noted = _model.vertical(system), SIGNS.get(settings.axis or ""), saved_notes(saved)
    if places is None:
        if settings.axis or settings.lost_frames:
            raise ValueError(f"`axis` and `lost_frames` are for a ball, and the system is {type(system).__name__}.")
        as_they_are = settings.raw or (saved is not None and not noted.get("mended"))
        settings, kind = dataclasses.replace(settings, raw=as_they_are), type(system) if 0 in measured else None
        if kind in (Thermostat, LaggedThermostat):
            return read_thermostats(system, tracks, measured.index(0), settings, may_change=saved is None)
        if kind is Neuron:
            return read_neurons(system, tracks, measured.index(0), settings)
        tracks = [shortened(track, 0, settings) for track in tracks]
        return Reading(system, tracks, pendulum_values(tracks, measured.index(0)) if kind is WallPendulum else {})
    if saved is not None:
        if sign not in (None, saved_sign(saved)):
            raise ValueError(f"`axis` is {settings.axis}, but the model was fitted with the opposite axis.")
        sign = saved_sign(saved)
    if places[0] not in measured or settings.raw or (saved and not noted):
        return Reading(system, [shortened(track, 0, settings) for track in tracks], {}, sign or 1)
    return read_balls(system, tracks, measured.index(places[0]), places, sign, settings)


def _filter(model: Model, settings: Settings, saved: SavedModel | None) -> MomentFilter:
    fields = [field.name for field in dataclasses.fields(MomentFilter) if not field.name.startswith("_")]
    options = {} if saved is None else {name: getattr(saved.filter, name) for name in fields}
    if settings.options.get("method") == "grid" or settings.options.get("order") not in (None, 2):
        # A saved number of parts is for the closed form alone.
        options.pop("parts", None)
    options |= {name: value for name, value in settings.options.items() if value is not None}
    return MomentFilter(**options | {"system": model.system, "sensor": model.sensor})


def _start_note(problem: Problem, track: Track, prior: Prior) -> str:
    mean, std = problem.along_file(track, np.asarray(prior.mean)), np.sqrt(np.diag(prior.cov))
    modes = getattr(prior, "mode_probabilities", None)
    several = len(problem.filter.system.modes()) > 1
    mode = ", in mode 0" if modes is None else f", with the mode probabilities {_model.with_commas(modes, 2)}"
    return (
        f"At time {time_text(track.times[track.rows][0])} the state ({', '.join(problem.names)}) is near "
        f"{_model.with_commas(mean)}, with deviations {_model.with_commas(std, 2)}{mode * several}; "
        f"`start`{', `start_mode`' * several} and `start_std` override this."
    )
