"""What lists of impact times say of a ball, and what they cannot say."""

from typing import NamedTuple

import numpy as np

from memjax.io._cells import some
from memjax.io._recording import Recording
from memjax.tracks._settings import Settings
from memjax.tracks._track import counted
from memjax.tracks.ball._impacts import ImpactFit, fit_impacts

# A trend, or a difference between files, is reported from this many standard errors on.
_CLEAR = 3.0
# The times are no ball's if this share of them is spurious or missed, or if they err by this share of a flight.
_MANY_REPAIRS, _LARGE_ERROR = 0.25, 0.1


class Heard(NamedTuple):
    """Each estimate with its standard error, the number of impacts in each list, and sentences as in `RecordingFit`."""

    estimates: dict[str, tuple[float, float]]
    fixed: dict[str, float]
    undetermined: list[str]
    impacts: list[int]
    assumptions: list[str]
    notes: list[str]
    warnings: list[str]


def fit_heard(recordings: list[Recording], names: list[str], settings: Settings) -> Heard:
    """Fit one restitution to drops of the same ball. A known gravity turns the first flight into a height.

    Raises:
        ValueError: If a list is too short or is no ball's, or the settings name another parameter than gravity.
    """
    gravity = _gravity(settings)
    if len({recording.time_unit for recording in recordings} - {""}) > 1:
        raise ValueError("The files' times are in different units. Convert them.")
    fits, own, assumptions, warnings = [], {}, [], []
    for k, (recording, name) in enumerate(zip(recordings, names, strict=True)):
        since = -np.inf if settings.since is None else settings.since
        kept = (recording.ts >= since) & (recording.ts <= (np.inf if settings.until is None else settings.until))
        try:
            fits.append(fitted := fit_impacts(recording.ts[kept]))
        except ValueError as error:
            fix = "Check the column, or choose one drop with `since` and `until`."
            raise ValueError(f"{name}: {error} {fix}") from None
        prefix, suffix = (f"{name}: ", f"[{k + 1}]") if len(names) > 1 else ("", "")
        assumptions += [prefix + each for each in (*recording.assumptions, *_repairs(fitted, recording.lines[kept]))]
        warnings += [prefix + each for each in _doubts(fitted, recording.ts[kept])]
        flight, error = own[f"first_flight{suffix}"] = fitted.first_flight
        if gravity is not None:
            own[f"first_hop{suffix}"] = gravity * flight**2 / 8, gravity * flight * error / 4
    restitution, disagree = _pooled(np.array([fitted.restitution for fitted in fits]))
    warnings += ["The files' restitutions differ by more than their errors, so the error is widened."] * disagree
    notes = [
        "Times cannot determine the floor or the drag. Drag shortens each flight too, so with it the true restitution "
        "is higher than this."
    ]
    if gravity is None:
        notes.append("Nor can they tell gravity from the height. Give gravity with `fix` for the first hop's height.")
    undetermined = ["gravity"] * (gravity is None) + ["floor", "drag"]
    impacts = [int(np.sum(fitted.numbers >= 0)) for fitted in fits]
    fixed = {} if gravity is None else {"gravity": gravity}
    return Heard({"restitution": restitution} | own, fixed, undetermined, impacts, assumptions, notes, warnings)


def _gravity(settings: Settings) -> float | None:
    gravity = settings.given("gravity")
    others = [name for name in (*settings.values, *settings.fix) if name.removeprefix("system.") != "gravity"]
    if others:
        raise ValueError(f"With impact times only gravity can be given, and not {others[0]!r}.")
    if gravity is None and not settings.fix:
        return None
    if gravity is None or np.size(gravity) != 1 or not np.ravel(gravity)[0] > 0:
        raise ValueError("Give gravity as one number above zero.")
    return float(np.ravel(gravity)[0])


def _pooled(estimates: np.ndarray) -> tuple[tuple[float, float], bool]:
    """Average values by their precision, and widen the error by Birge's ratio. Also tell whether they disagree."""
    values, errors = estimates.T
    if not np.isfinite(errors).any():
        return (float(values.mean()), np.inf), False
    weights = errors**-2.0
    mean = float(np.average(values, weights=weights))
    ratio = np.sqrt(weights @ (values - mean) ** 2 / max(len(values) - 1, 1))
    return (mean, float(max(ratio, 1) / np.sqrt(weights.sum()))), bool(ratio > _CLEAR)


def _repairs(fitted: ImpactFit, lines: np.ndarray) -> list[str]:
    real, sentences = fitted.numbers >= 0, []
    missed = np.diff(fitted.numbers[real]) - 1
    if not real.all():
        sentences.append(f"Times that fit no impact are left out: {np.sum(~real)}, on line {some(lines[~real])}.")
    if missed.any():
        where = some(lines[real][1:][missed > 0])
        sentences.append(f"The list lacks {counted(int(missed.sum()), 'impact')}, before line {where}.")
    return sentences


def _doubts(fitted: ImpactFit, ts: np.ndarray) -> list[str]:
    (restitution, error), real = fitted.restitution, fitted.numbers >= 0
    repairs, sentences = np.sum(~real) + fitted.numbers.max() + 1 - real.sum(), []
    if repairs > _MANY_REPAIRS * len(ts) or fitted.timing_error > _LARGE_ERROR * fitted.first_flight[0]:
        sentences.append("One bouncing ball explains these times poorly. Choose one drop with `since` and `until`.")
    if not np.isfinite(error):
        sentences.append("Three impacts give a restitution, but no error for it.")
    elif restitution + _CLEAR * error >= 1:
        sentences.append("The flights do not clearly grow shorter, as a bouncing ball's do.")
    if abs(fitted.trend) > _CLEAR:
        sentences.append(
            f"The restitution {'rises' if fitted.trend > 0 else 'falls'} as the hops get lower, so this is a mean. "
            "Drag, a dependence on speed or the time in contact can do that."
        )
    return sentences
