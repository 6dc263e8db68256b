"""A beam search for what happened at each row of a track: a bounce, a glitch, a repeat, or lost frames.

A hypothesis can begin and end at any row. Its score is its log-likelihood less that of values spread evenly
over the track's extent, so that the best one covers the free flight and nothing else. This is multiple
hypothesis tracking with a track score: Reid, "An algorithm for tracking multiple targets", IEEE Transactions on
Automatic Control 24 (1979).
"""

from typing import NamedTuple

import numpy as np

from memjax.tracks.ball import _kalman as kalman
from memjax.tracks.ball._kalman import FLOOR, GRAVITY, HEIGHT, RESTITUTION, VELOCITY, Balls, join
from memjax.tracks.ball._scale import Scale

_BEAM = 16
MOST_LOST = 10
_MOST_GLITCHES = 10  # In a row.
# Costs, in nats.
_GLITCH, _NEXT_GLITCH, _REPEAT, _INSERTED, _LOSS = 4.0, 1.5, 0.5, 3.0, 9.0
_DECISIVE, _HOPELESS = 2.0, 40.0
# A ball does not vanish in flight. To stop before its hops are spent costs this for each sample left, up to a cap.
_ABANDONED, _MOST_ABANDONED = 3.0, 9.0
# Lost frames are tried for this many of the best hypotheses, where the best is this many deviations off.
_LEADERS, _SURPRISED = 4, 2.0
# A bounce is tried for a ball that is within this many deviations of the floor.
_NEAR_FLOOR = 4.0
# A hop is worth following if it is this many deviations of the noise high, or twice as long as the shortest that
# shows; but that limit stays between these shares of the extent. None below `_FAINT_HOP` deviations is.
_CLEAR_HOP, _HOP_SHARES, _FAINT_HOP = 6.0, (0.005, 0.03), 1.5
# A hypothesis is no ball once its gravity, over the proposed one, or its restitution leaves these ranges.
_GRAVITIES, _RESTITUTIONS = (0.5, 2.0), (0.05, 1.15)
# The best hypothesis born in each of this many parts of a fall is kept.
_COHORTS = 12
# The factors on the guessed noise and diffusion that `replay` tries.
_NOISE_FACTORS, _DIFFUSION_FACTORS = np.geomspace(1 / 8, 3, 10), np.geomspace(1 / 30, 10, 7)

# `frames` is the time since the previous row, as a multiple of what the file says.
_HYPOTHESIS = np.dtype(
    [
        *((name, int) for name in ("parent", "born", "frames", "glitches")),
        *((name, bool) for name in ("bounced", "ignored")),
        *((name, float) for name in ("score", "surprise")),
    ]
)


class Guess(NamedTuple):
    """What a search assumes: a prior that holds one ball, the two noises, and a factor on a glitch's cost."""

    prior: Balls
    noise: float
    diffusion: float
    strictness: float = 1.0

    def begin(self, y: float) -> Balls:
        """Start a ball at a measured height."""
        mean, cov = self.prior.mean.copy(), self.prior.cov.copy()
        mean[:, HEIGHT], cov[:, HEIGHT, HEIGHT] = y, self.noise**2
        return Balls(mean, cov)


class Story(NamedTuple):
    """The best hypothesis: its first row, its events at that row and each later one, and its score."""

    first: int
    events: np.ndarray
    score: float

    @property
    def rows(self) -> slice:
        """The rows that it covers."""
        return slice(self.first, self.first + len(self.events))


def repeats(ys: np.ndarray) -> np.ndarray:
    """Mark the values that occur twice or three times in a row. Any one of them may be the true one."""
    run = np.cumsum(np.diff(ys, prepend=np.nan) != 0)
    return np.isin(np.bincount(run)[run], (2, 3))


def search(ts: np.ndarray, ys: np.ndarray, guess: Guess, scale: Scale, *, find_lost: bool) -> Story:
    """Find the best account of heights `ys`, whose axis points up."""
    balls, beam = guess.prior.take(np.arange(0)), np.zeros(0, _HYPOTHESIS)
    history, best, repeated = [], (-np.inf, 0, 0), repeats(ys)
    gravity = guess.prior.mean[0, GRAVITY]
    least_hop, fall = _least_hop(gravity, guess.noise, scale), (2 * scale.extent / gravity) ** 0.5 / scale.step
    left = np.isfinite(ys).sum() - np.cumsum(np.isfinite(ys))
    for row, y in enumerate(ys):
        if len(beam):
            sample = _Sample(y, ts[row] - ts[row - 1], repeated[row], y == ys[row - 1])
            balls, beam = _advance(balls, beam, sample, guess, scale, find_lost)
            kept = _prune(beam, _plausible(balls, beam, gravity, least_hop), row, int(fall))
            balls, beam = balls.take(kept), beam[kept]
        if np.isfinite(y):
            newborn = np.zeros(1, _HYPOTHESIS)
            newborn["born"], newborn["frames"] = row, 1
            balls, beam = join(balls, guess.begin(y)), np.concatenate([beam, newborn])
        history.append(beam)
        if len(beam):
            spent = balls.mean[:, RESTITUTION] ** 2 * _hop(balls) < least_hop
            ended = beam["score"] - np.where(spent, 0, min(_ABANDONED * left[row], _MOST_ABANDONED))
            best = max(best, (ended.max(), row, int(ended.argmax())))
    _, last, index = best
    first, events = int(history[last]["born"][index]), []
    for row in range(last, first - 1, -1):
        events.append(history[row][index])
        index = events[-1]["parent"]
    return Story(first, np.array(events[::-1]), float(best[0]))


class _Sample(NamedTuple):
    y: float
    dt: float
    repeated: bool
    as_before: bool


def _advance(
    balls: Balls, beam: np.ndarray, sample: _Sample, guess: Guess, scale: Scale, find_lost: bool
) -> tuple[Balls, np.ndarray]:
    """List every way in which each hypothesis can go on."""
    beam = beam.copy()
    beam["parent"], beam["frames"], beam["bounced"], beam["ignored"] = np.arange(len(beam)), 1, False, False
    flown, options = _flights(balls, beam, sample.dt, guess)
    skipped = options.copy()
    skipped["ignored"] = True
    parts = [(flown, skipped)]
    if np.isfinite(sample.y):
        parts.append(_seen(flown, options, sample.y, guess, scale))
        skipped["surprise"] = parts[1][1]["surprise"]
        glitch = guess.strictness * np.where(options["glitches"] > 0, _NEXT_GLITCH, _GLITCH)
        skipped["score"] -= _REPEAT if sample.repeated else glitch
        skipped["glitches"] += not sample.repeated
        if find_lost and sample.as_before:
            inserted = beam.copy()
            inserted["frames"], inserted["ignored"], inserted["score"] = 0, True, beam["score"] - _INSERTED
            parts.append((balls, inserted))
        if find_lost and abs(skipped["surprise"][beam["score"].argmax()]) > _SURPRISED:
            leaders = np.argsort(-beam["score"])[:_LEADERS]
            # After a run of glitches, a free choice of the time would join any two stretches of a track.
            leaders = np.repeat(leaders[beam["glitches"][leaders] < 2], MOST_LOST)
            late = beam[leaders]
            late["frames"] = 2 + np.arange(len(late)) % MOST_LOST
            late["score"] -= _LOSS + np.log(late["frames"] - 1)
            parts.append(_seen(*_flights(balls.take(leaders), late, sample.dt, guess), sample.y, guess, scale))
    balls, beam = join(*(part[0] for part in parts)), np.concatenate([part[1] for part in parts])
    beam["score"] += kalman.log_consistent(balls, beam["bounced"] * beam["frames"] * sample.dt)
    return balls, beam


def _flights(balls: Balls, beam: np.ndarray, dt: float, guess: Guess) -> tuple[Balls, np.ndarray]:
    """Fly each ball on, and add a copy that bounces if it can have reached the floor."""
    flown = kalman.fly(balls, dt * beam["frames"], guess.diffusion)
    above, deviation = kalman.clearance(flown)
    near = np.flatnonzero((above < _NEAR_FLOOR * deviation) & (flown.mean[:, VELOCITY] < 0))
    if not len(near) or dt == 0:
        return flown, beam
    bounced = beam[near]
    bounced["bounced"] = True
    return join(flown, kalman.bounce(flown.take(near), dt * bounced["frames"])), np.concatenate([beam, bounced])


def _seen(balls: Balls, beam: np.ndarray, y: float, guess: Guess, scale: Scale) -> tuple[Balls, np.ndarray]:
    beam = beam.copy()
    balls, beam["surprise"], log_likelihood = kalman.observe(balls, y, guess.noise)
    beam["score"] += log_likelihood + np.log(scale.extent + 6 * scale.noise)
    beam["glitches"] = 0
    return balls, beam


def _least_hop(gravity: float, noise: float, scale: Scale) -> float:
    """Give the height of the lowest hop to follow. Low ones that the frames show badly add little."""
    two_frames = gravity * scale.step**2 / 2
    clear = np.clip(max(_CLEAR_HOP * noise, 4 * two_frames), *np.multiply(_HOP_SHARES, scale.extent))
    return max(_FAINT_HOP * noise, two_frames, clear)


def _hop(balls: Balls) -> np.ndarray:
    """Give the height of each ball's present arc above the floor."""
    mean = balls.mean
    return mean[:, VELOCITY] ** 2 / (2 * mean[:, GRAVITY]) + mean[:, HEIGHT] - mean[:, FLOOR]


def _plausible(balls: Balls, beam: np.ndarray, gravity: float, least_hop: float) -> np.ndarray:
    """Rule out what is no ball, and a ball whose next hop is too low."""
    lower, upper = np.c_[np.multiply(_GRAVITIES, gravity), _RESTITUTIONS]
    values, spent = balls.mean[:, [GRAVITY, RESTITUTION]], beam["bounced"] & (_hop(balls) < least_hop)
    alive = ((lower < values) & (values < upper)).all(1)
    alive &= (beam["glitches"] <= _MOST_GLITCHES) & (beam["score"] > -_HOPELESS)
    # Once the ball has clearly come to rest, its worse accounts must not go on to explain the rest.
    lead = beam["score"][alive & spent].max(initial=-np.inf) - beam["score"][alive & ~spent].max(initial=0)
    return alive & ~spent & (lead < _DECISIVE)


def _prune(beam: np.ndarray, alive: np.ndarray, row: int, fall: int) -> np.ndarray:
    """Keep the best hypotheses, and the best of each recent time of birth.

    One that takes a held ball for a flying one leads at first, and may need a whole `fall`, in rows, to fail.
    """
    order = np.argsort(-beam["score"])
    order = order[alive[order]]
    born = beam["born"][order]
    kept = np.arange(len(order)) < _BEAM
    for width, memory in ((1, _MOST_GLITCHES + 4), (fall // _COHORTS + 1, 2 * fall)):
        _, firsts = np.unique(born // width, return_index=True)
        kept[firsts] |= born[firsts] >= row - memory
    return order[kept]


def replay(ts: np.ndarray, ys: np.ndarray, events: np.ndarray, guess: Guess) -> tuple[Balls, float, float]:
    """Follow given events with a range of both noises. Return the likeliest's last state and its noises."""
    factors = np.meshgrid(_NOISE_FACTORS, _DIFFUSION_FACTORS)
    noises, diffusions = guess.noise * factors[0].ravel(), guess.diffusion * factors[1].ravel()
    balls, total = guess.begin(ys[0]).take(np.zeros(len(noises), int)), np.zeros(len(noises))
    balls.cov[:, HEIGHT, HEIGHT] = noises**2
    for y, dt, event in zip(ys[1:], np.diff(ts), events[1:], strict=True):
        dts = np.full(len(noises), dt * event["frames"])
        balls = kalman.fly(balls, dts, diffusions)
        if event["bounced"]:
            balls = kalman.bounce(balls, dts)
        if not event["ignored"]:
            balls, _, log_likelihood = kalman.observe(balls, y, noises)
            total += log_likelihood
    best = np.nanargmax(total, keepdims=True)
    return balls.take(best), noises[best].item(), diffusions[best].item()
