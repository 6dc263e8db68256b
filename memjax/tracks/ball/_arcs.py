"""From a raw track to the stretch of free flight, with its faults marked and rough values of the ball."""

import contextlib
import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from memjax.tracks.ball._ends import ONE_LEVEL, edge, walls, with_dead_landing
from memjax.tracks.ball._kalman import DRAG, FLOOR, GRAVITY, RESTITUTION, Balls
from memjax.tracks.ball._marks import read_marks
from memjax.tracks.ball._scale import Scale, accelerations, measure, moving
from memjax.tracks.ball._search import Guess, Story, repeats, replay, search
from memjax.tracks.ball._summary import Arcs

LEAST_SAMPLES = 8
_MOST_PROPOSALS = 6
# A sample this many deviations from the path is a glitch. Nearer ones are left to the filter's outlier model.
_FAR = 8.0
# A track of fewer samples than this was likely clicked by hand. Bad clicks are commoner than glitches and lie nearer
# the path, so they cost less. Two of them spoil the estimate of the noise, so a smaller one is tried too.
SHORT, _CLICK_STRICTNESS, _QUIETER = 40, 0.6, 0.5
# A search is given these multiples of the noise and the diffusion that it expects, since too little loses the ball.
_NOISE_MARGIN, _DIFFUSION_MARGIN = 1.2, 1.5
# The noise found on the arcs is at least this share of that in the raw samples.
_LEAST_NOISE_SHARE = 1 / 8
# A gap is cut into pieces of about this many steps, and into no more than this many.
_PIECE, _MOST_PIECES = 1.5, 100
# No other gravity is tried after a story with this score, in all and for each row, over this share of the extent.
_SHARP_SCORE, _SHARP_ROW_SCORE, _SHARP_EXTENT = 100, 2.5, 0.8
# The vague prior's means and deviations: drag in a fall's time, restitution, and shares of gravity and the extent.
_DRAG, _RESTITUTION, _GRAVITY_STD, _FLOOR_STD = (0.05, 0.15), (0.75, 0.2), 0.25, 0.15
# The diffusion first tried changes the speed by this share in one fall.
_DIFFUSION = 0.02
# The refined prior has this many times the deviations that were found, and this share of the vague ones.
_WIDENED, _KEPT_VAGUE = 5, 0.1
# The top is found in this many rounds. A held ball is told by the rows in which a flying one would have moved by
# this many deviations of the noise, and by this many at least. The start is fitted to this many rows at least.
_TOP_ROUNDS, _HELD_NOISES, _HELD_ROWS, _START_ROWS = 4, 8, 5, 10


class _Attempt(NamedTuple):
    sign: int
    guess: Guess
    story: Story


def find_arcs(ts: np.ndarray, ys: np.ndarray, *, sign: int | None = None, find_lost: bool = False) -> Arcs:
    """Find a bouncing ball in a track, whose axis has the given `sign` if that is known.

    Raises:
        ValueError: If the track is too short, or nothing in it moves like a ball.
    """
    if marked := read_marks(ts, ys, sign):
        return marked
    arcs, scale = _on_one_floor(ts, ys, sign, find_lost)
    # The floor is sought at the lowest samples. Those are not on it if the ball passes the edge of a table.
    for up in (sign,) if sign else (1, -1):
        if (row := edge(ts, ys, scale, up)) is not None:
            with contextlib.suppress(ValueError):
                above, _ = _on_one_floor(ts, np.where(np.arange(len(ys)) < row, ys, np.nan), sign, find_lost)
                # A search may end with a bounce that no sample bears out.
                enough = above.bounces >= max(np.sum(arcs.impacts < arcs.ts[arcs.rows.stop - 3]), 1)
                depth = above.values["floor"] - scale.bottom(up)
                if above.sign == up and enough and depth > ONE_LEVEL * scale.extent:
                    return dataclasses.replace(above, edge=row)
    return arcs


def _on_one_floor(ts: np.ndarray, ys: np.ndarray, sign: int | None, find_lost: bool) -> tuple[Arcs, Scale]:
    seen = np.isfinite(ys)
    if len(np.unique(ts[seen])) < LEAST_SAMPLES or np.ptp(ys[seen]) == 0:
        raise ValueError(f"a ball's track needs values that change, at {LEAST_SAMPLES} or more times.")
    part = moving(ts, ys)
    scale = measure(ts[part], ys[part])
    levels = walls(ts[part], ys[part], scale)
    # Frames that are made up could turn the bounce off a second wall into the top of an arc.
    arcs = _follow(ts, ys, part, scale, sign, find_lost and levels is None)
    if levels is not None:
        return dataclasses.replace(arcs, second_wall=levels[arcs.sign > 0]), scale
    return with_dead_landing(arcs, ys, scale), scale


def _follow(ts: np.ndarray, ys: np.ndarray, part: slice, scale: Scale, sign: int | None, find_lost: bool) -> Arcs:
    """Search with vague priors, and once more with what that has shown."""
    seen = np.isfinite(ys)
    filled_ts, filled_ys, source = _fill_gaps(ts, ys, part, scale.step)
    # A wrong hypothesis can overflow. Its score is then NaN, and it is dropped.
    with np.errstate(all="ignore"):
        attempt = _best_attempt(filled_ts, filled_ys, scale, sign, find_lost)
        heights, guess = attempt.sign * filled_ys, attempt.guess
        story, _ = _from_release(filled_ts, heights, attempt.story, guess)
        ball, noise, diffusion = replay(filled_ts[story.rows], heights[story.rows], story.events, guess)
        guess = _refined(attempt.guess, ball, _NOISE_MARGIN * noise, _DIFFUSION_MARGIN * diffusion)
        story = search(filled_ts, heights, guess, scale, find_lost=find_lost)
        story = story if story.score > attempt.story.score else attempt.story
        story, start = _from_release(filled_ts, heights, story, guess)
        ball, noise, diffusion = replay(filled_ts[story.rows], heights[story.rows], story.events, guess)

    real = source[story.rows] >= 0
    events, rows = story.events[real], source[story.rows][real]
    frames, ignored, far = np.ones(len(ts), int), np.zeros(len(ts), bool), np.zeros(len(ts), bool)
    frames[rows[1:]], ignored[rows] = events["frames"][1:], events["ignored"] & seen[rows]
    far[rows] = np.abs(events["surprise"]) > _FAR
    # The filter has too few samples to overrule the search.
    far |= seen[part].sum() < SHORT and ignored & ~repeats(ys)
    # A value that is never near the path, such as a tracker's -1, is a glitch however often it comes.
    repeated = ignored & repeats(ys) & np.isin(ys, ys[~(ignored & far)])
    mean = ball.mean[0].tolist()
    mended = np.maximum.accumulate(ts + np.cumsum((frames - 1) * np.diff(ts, prepend=ts[0])))
    story_ts = filled_ts[story.rows] + (mended - ts)[np.maximum.accumulate(source[story.rows])]
    return Arcs(
        sign=attempt.sign,
        ts=mended,
        rows=slice(int(rows[0]), int(rows[-1]) + 1),
        glitches=ignored & far & ~repeated,
        repeated=repeated,
        frames=frames,
        impacts=((story_ts[1:] + story_ts[:-1]) / 2)[story.events["bounced"][1:]],
        values={
            "gravity": mean[GRAVITY],
            "restitution": mean[RESTITUTION],
            "drag": mean[DRAG],
            "diffusion": diffusion,
            "floor": mean[FLOOR],
        },
        floor_error=float(ball.cov[0, FLOOR, FLOOR] ** 0.5),
        noise=max(noise, _LEAST_NOISE_SHARE * scale.noise),
        start=start,
        fall_time=(2 * scale.extent / mean[GRAVITY]) ** 0.5,
    )


def _fill_gaps(ts: np.ndarray, ys: np.ndarray, part: slice, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put empty rows into long gaps, as a step of the search holds one bounce. Their source row is -1."""
    pieces = np.clip(np.diff(ts[part]) // (_PIECE * step), 1, _MOST_PIECES).astype(int)
    places = np.concatenate([[0], np.cumsum(pieces)])
    source = np.full(places[-1] + 1, -1)
    source[places] = np.arange(len(ts))[part]
    return np.interp(np.arange(len(source)), places, ts[part]), np.where(source < 0, np.nan, ys[source]), source


def _best_attempt(ts: np.ndarray, ys: np.ndarray, scale: Scale, sign: int | None, find_lost: bool) -> _Attempt:
    """Search with each proposed gravity in turn, until one leaves no doubt."""
    proposals = accelerations(ts, ys, scale)
    if sign is not None:
        proposals = [a for a in proposals if a * sign < 0] or [-sign * abs(a) for a in proposals]
    attempts = []
    shares, strictness = ((1, _QUIETER), _CLICK_STRICTNESS) if np.isfinite(ys).sum() < SHORT else ((1,), 1.0)
    for acceleration, share in itertools.product(proposals[:_MOST_PROPOSALS], shares):
        up = -1 if acceleration > 0 else 1
        guess = _vague(abs(acceleration), scale.bottom(up), scale._replace(noise=share * scale.noise))
        guess = guess._replace(strictness=strictness)
        story = search(ts, up * ys, guess, scale, find_lost=find_lost)
        attempts.append(_Attempt(up, guess, story))
        explained = ys[story.rows][~story.events["ignored"]]
        sharp = story.score > max(_SHARP_SCORE, _SHARP_ROW_SCORE * len(story.events))
        if sharp and story.events["bounced"].sum() > 1 and np.ptp(explained) > _SHARP_EXTENT * scale.extent:
            break
    best = max(attempts, key=lambda attempt: attempt.story.score, default=None)
    if not best or np.sum(~best.story.events["ignored"]) < LEAST_SAMPLES // 2 or best.story.events["score"][-1] <= 0:
        raise ValueError("nothing in it moves like a ball in free flight.")
    return best


def _vague(gravity: float, lowest: float, scale: Scale) -> Guess:
    fall = (2 * scale.extent / gravity) ** 0.5
    speed = gravity * fall
    mean = [0, 0, gravity, _DRAG[0] / fall, lowest, _RESTITUTION[0]]
    floor_std = _FLOOR_STD * scale.extent + scale.noise + speed * scale.step / 2
    std = [0, speed, _GRAVITY_STD * gravity, _DRAG[1] / fall, floor_std, _RESTITUTION[1]]
    prior = Balls(np.array([mean], float), np.diag(np.square(std))[None])
    return Guess(prior, _NOISE_MARGIN * scale.noise, _DIFFUSION * speed / fall**0.5)


def _refined(vague: Guess, ball: Balls, noise: float, diffusion: float) -> Guess:
    """Centre the prior on what a first search found, and leave it several times wider than that."""
    mean, cov = vague.prior.mean.copy(), vague.prior.cov.copy()
    mean[:, GRAVITY:] = ball.mean[:, GRAVITY:]
    for k in (GRAVITY, DRAG, FLOOR, RESTITUTION):
        cov[:, k, k] = np.minimum(cov[:, k, k], _WIDENED**2 * ball.cov[:, k, k] + _KEPT_VAGUE**2 * cov[:, k, k])
    return Guess(Balls(mean, cov), noise, diffusion, vague.strictness)


def _from_release(ts: np.ndarray, ys: np.ndarray, story: Story, guess: Guess) -> tuple[Story, np.ndarray]:
    """Begin a story no earlier than the release, and give the state there.

    Near the top of an arc a held ball looks like one in flight. The samples before the top tell them apart.
    """
    from scipy import special

    gravity, drag = guess.prior.mean[0, [GRAVITY, DRAG]]
    events = story.events
    times = ts[story.first] + np.cumsum(events["frames"] * np.diff(ts[story.rows], prepend=ts[story.first]))
    heights = ys[story.rows]
    arc = np.flatnonzero((np.cumsum(events["bounced"]) == 0) & ~events["ignored"])

    def state(rows: np.ndarray) -> np.ndarray:
        """Fit the height and the velocity at the first of `rows`."""
        t = times[rows] - times[rows[0]]
        design = np.stack([np.ones_like(t), t * special.exprel(-drag * t)], 1)
        fallen = gravity * t**2 / 2 * special.hyp1f1(1, 3, -drag * t)
        return np.linalg.lstsq(design, heights[rows] + fallen, rcond=None)[0]

    falling, top, peak = arc, times[0], heights[0]
    for _ in range(_TOP_ROUNDS):
        y, v = state(falling)
        top, peak = times[falling[0]] + v / gravity, y + v**2 / (2 * gravity)
        if np.sum(times[arc] >= top) < 3:
            break
        falling = arc[times[arc] >= top]
    before = np.flatnonzero((ts < top) & np.isfinite(ys))
    before = before[-max(_HELD_ROWS, np.sum(ts[before] > top - (2 * _HELD_NOISES * guess.noise / gravity) ** 0.5)) :]
    gaps = ys[before] - peak
    thrown = gaps + gravity * (ts[before] - top) ** 2 / 2
    if len(before) > 1 and np.median(np.abs(gaps)) < np.median(np.abs(thrown)):
        arc = falling
    start = state(arc[: max(len(arc) // 2, _START_ROWS)])
    return Story(story.first + int(arc[0]), events[arc[0] :], story.score), start
