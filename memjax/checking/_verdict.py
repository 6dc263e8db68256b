"""From a filter's scores and flags to a verdict and a remedy in words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from memjax._status import Status
from memjax.checking._distance import MOST_DISTANCE, MOST_LOST, SMALL_NOISE, Gap, rms
from memjax.checking._scores import LEVEL, Score, Scores
from memjax.simulation._faults import cause

# The limits are 3.5 standard errors or more for 200 runs of a Gaussian belief, even if each run has only one
# independent error, so an exact filter passes.
_MOST_RATIO, _MOST_BIAS, _MOST_MODE_EXCESS = 1.2, 0.25, 0.125
# An exact belief with two narrow peaks can cover as little as 73 % with the interval that covers 90 % of a Gaussian.
_LEAST_COVERAGE = 0.7
# A score past its limit, but within this many standard errors of the ideal, may be chance.
_SIGNIFICANT = 3

_SIMULATION_REMEDY = "For the cause, call `simulate(...).explain()` with the same arguments."
_BRIEF_REMEDY = "If anything in the model lasts under a twentieth of an interval, set `max_step`."
_NOISY_REMEDY = (
    "Check a shorter stretch, which gets more particles. A sharp sensor or a state with no noise can defeat any number "
    "of them; then check without `ys`."
)
_FLAG_REMEDIES = {
    Status.NOT_FINITE: "Look for a root, a logarithm or a division that the model's functions take out of its domain.",
    Status.DUAL_UNSOLVED: "Raise `sheets` or lower `order`.",
    Status.UNRESOLVED: "Raise `max_substeps`, and on a grid `nodes`. Check that no reset lands behind a guard.",
    Status.BAD_SYSTEM: "Check that every reset lands on the living side, and that guards which noise crosses say so.",
}


class Verdict(NamedTuple):
    """What was found, and what to do about it."""

    ok: bool
    finding: str
    remedy: str


class _Fault(NamedTuple):
    text: str
    certain: bool


def _fault(text: str, score: Score, place: Any, ideal: float = 0) -> _Fault:
    return _Fault(text, bool(abs(score.value[place] - ideal) > _SIGNIFICANT * score.stderr[place]))


def _faults(scores: Scores, names: Sequence[str]) -> Iterator[_Fault]:
    for k, name in enumerate(names):
        ratio, bias, coverage = np.exp(scores.log_ratio.value[k]), scores.bias.value[k], scores.coverage.value[k]
        if not 1 / _MOST_RATIO <= ratio <= _MOST_RATIO:
            fault = "too sure" if ratio > 1 else "too unsure"
            yield _fault(f"{fault} of {name}, whose errors are {ratio:.2f} times as stated", scores.log_ratio, k)
        elif coverage < _LEAST_COVERAGE:
            text = f"too sure of {name}, whose {LEVEL:.0%} intervals hold the truth {coverage:.0%} of the time"
            yield _fault(text, scores.coverage, k, LEVEL)
        if abs(bias) > _MOST_BIAS:
            yield _fault(f"biased in {name}, by {bias:+.2f} deviations", scores.bias, k)
    excess, stated = float(scores.mode_excess.value), scores.mode_stated
    if abs(excess) > _MOST_MODE_EXCESS:
        text = f"wrong about the mode: it gives the likeliest {stated:.0%}, and {stated - excess:.0%} come true"
        yield _fault(text, scores.mode_excess, ())


def failures(status: Int[np.ndarray, "run time"], lost: int) -> tuple[list[str], list[str]]:
    """Describe the runs that the filter did not trust and the `lost` ones that had no path, and list remedies."""
    findings, remedies = [], []
    if lost:
        findings.append(f"{lost} of {lost + len(status)} runs could not be simulated.")
        remedies.append(_SIMULATION_REMEDY)
    codes = np.bitwise_or.reduce(status, 1) & Status.FAILED.value
    if codes.any():
        flags = Status(int(np.bitwise_or.reduce(codes)))
        findings.append(f"The filter failed in {np.count_nonzero(codes)} of {len(codes)} runs, with {flags.name}.")
        remedies += [_FLAG_REMEDIES.get(each, f"See `Status.{each.name}`.") for each in flags]
    return findings, remedies


def _finer(status: np.ndarray, parts: int | None, *, several: bool = True) -> str:
    """Say how to make the belief more accurate, given the closed form's `parts` or `None` for a grid."""
    if parts is None:
        remedy = "Raise `nodes`, `sheets` or `order`."
    else:
        sheets = ", and `sheets` if several jumps can pass between samples" * several
        remedy = f"Raise `parts` from {parts} to {4 * parts}{sheets}."
    if coarse := np.count_nonzero(status & Status.COARSE.value):
        remedy += f" The belief was `COARSE` in {coarse} of {status.size} steps."
    return remedy


def judge(
    scores: Scores, names: Sequence[str], status: Int[np.ndarray, "run time"], lost: int, parts: int | None
) -> Verdict:
    """Pass a filter that never failed and whose scores are all within their limits."""
    findings, remedies = failures(status, lost)
    faults = list(_faults(scores, names))
    if certain := [fault.text for fault in faults if fault.certain]:
        findings.append(f"The filter is {'; '.join(certain)}.")
        remedies += [_finer(status, parts), _BRIEF_REMEDY]
    elif faults:
        doubts = "; ".join(fault.text for fault in faults)
        findings.append(f"The filter may be {doubts}. That rests on too few runs to rule out chance.")
        remedies.append(f"Check again with `runs={4 * (len(status) + lost)}`.")
    if findings:
        return Verdict(False, " ".join(findings), " ".join(remedies))
    return Verdict(True, f"The filter is consistent: in {len(status)} runs its errors are as large as it states.", "")


def judge_gap(
    gap: Gap,
    stated: Float[np.ndarray, "time state"],
    names: Sequence[str],
    ts: Float[np.ndarray, " time"],
    status: Int[np.ndarray, " time"],
    parts: int | None,
) -> Verdict:
    """Pass a filter that never failed and is near the particles, if those are good enough to tell."""
    findings, remedies = failures(status[None], 0)
    worst, noise, particles = int(gap.distances.argmax()), gap.noise.max(), gap.particles
    distance, far = gap.distances[worst], gap.distances[worst] > MOST_DISTANCE
    # Past twice the noise that was aimed at, the swarms' common bias may be as large as their scatter.
    clear = noise <= SMALL_NOISE or (noise <= 2 * SMALL_NOISE and abs(distance - MOST_DISTANCE) > noise)
    if particles.lost.max() > MOST_LOST:
        k = particles.lost.argmax()
        findings.append(f"{particles.lost[k]:.0%} of the particles could not be followed to t = {ts[k]:g}.")
        remedies.append(f"On such a path, {cause(particles.fault[k])}.")
    elif gap.starved.any() and (far or not clear):
        findings.append(
            f"The check cannot tell: of {gap.size:,} particles, too few came near the sample at "
            f"t = {ts[gap.starved][0]:g}."
        )
        remedies += ["See whether the model fits that sample; if not, raise `outlier_probability`.", _NOISY_REMEDY]
    elif not clear:
        findings.append(f"The check cannot tell: {gap.size:,} particles still have a noise of {noise:.2f} deviations.")
        remedies.append(_NOISY_REMEDY)
    elif far:
        findings.append(
            f"The filter is {distance:.2f} deviations from {gap.size:,} particles in {names[worst]}, and furthest at "
            f"t = {ts[np.abs(gap.gaps[:, worst]).argmax()]:g}; the limit is {MOST_DISTANCE}."
        )
        if rejected := np.count_nonzero((status & Status.OUTLIER.value != 0) & (particles.outlier < 0.5)):
            findings.append(f"It took {rejected} sample(s) for outliers that the particles explain.")
        remedies.append(_finer(status, parts, several=bool(particles.jumps.max() > 1)))
    ok = not findings
    if ok:
        findings.append(f"The filter agrees with {gap.size:,} particles: its distance is {distance:.2f}.")
        for name, ratio in zip(names, rms(stated) / gap.scale, strict=True):
            if not 1 / _MOST_RATIO <= ratio <= _MOST_RATIO:
                findings.append(f"But its deviation of {name} is {ratio:.2f} times theirs.")
    stderr = particles.log_likelihood_stderr
    findings.append(f"Its log-likelihood is off by {gap.log_likelihood:+.2f}, with a standard error of {stderr:.2f}.")
    return Verdict(ok, " ".join(findings), " ".join(remedies))
