"""A recording together with what was done to it."""

import dataclasses
import hashlib

import numpy as np

from memjax.io._cells import some, time_text
from memjax.io._recording import Recording
from memjax.tracks._settings import Settings
from memjax.tracks._signal import distinct
from memjax.tracks.ball._summary import Arcs


@dataclasses.dataclass(frozen=True, eq=False)
class Track:
    """A recording, and the part of it that is used.

    Attributes:
        name: What messages call it.
        times: The time of every row, put right for lost frames.
        rows: The rows that are used.
        blank: Whether each row's sample is left out.
        shift: What is subtracted from each row and channel, to bring the floor to one level.
        paused: The time up to each row that the model does not see, as that of spikes and contacts.
        assumptions: A sentence for each guess, naming in backticks the option that overrides it.
        warnings: Reasons to doubt that the model suits the track.
        arcs: What the flights showed, for a ball.
        noise: The deviation that a reader found for a channel, by its number.
        start: The mean and the deviation that a reader found for a state at the first row, by its number.
    """

    name: str
    recording: Recording
    times: np.ndarray
    rows: np.ndarray
    blank: np.ndarray
    shift: np.ndarray
    paused: np.ndarray
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    arcs: Arcs | None = None
    noise: dict[int, float] = dataclasses.field(default_factory=dict)
    start: dict[int, tuple[float, float]] = dataclasses.field(default_factory=dict)

    @property
    def ts(self) -> np.ndarray:
        """The times that are used, as the model sees them."""
        return np.maximum.accumulate((self.times - self.paused)[self.rows])

    @property
    def ys(self) -> np.ndarray:
        """The samples that are used, with a column for each channel."""
        return np.where(self.blank[:, None], np.nan, self.recording.ys - self.shift)[self.rows]

    @property
    def lines(self) -> np.ndarray:
        """The file's line for each row that is used."""
        return self.recording.lines[self.rows]

    @property
    def digest(self) -> str:
        """A fingerprint of the samples that are used."""
        return hashlib.sha256(self.ts.tobytes() + np.nan_to_num(self.ys).tobytes()).hexdigest()

    def place(self, row: int) -> str:
        """Name one of the rows that are used by its time and its line."""
        return f"time {time_text(self.times[self.rows][row])} (line {self.lines[row]})"

    def assuming(self, *sentences: str) -> "Track":
        """Add assumptions."""
        return dataclasses.replace(self, assumptions=(*self.assumptions, *sentences))

    def doubting(self, *sentences: str) -> "Track":
        """Add warnings."""
        return dataclasses.replace(self, warnings=(*self.warnings, *sentences))

    def narrowed(self, first: int, last: int) -> "Track":
        """Keep those of the used rows from `first` up to `last`."""
        return dataclasses.replace(self, rows=self.rows[first:last])

    def without(self, rows: np.ndarray, kind: str) -> "Track":
        """Leave out the samples that a mask over the used rows marks, and say of what `kind` they are."""
        blank = self.blank.copy()
        blank[self.rows] |= rows
        firsts = some(self.lines[rows & np.diff(rows, prepend=False)])
        note = f"{kind} are left out: {rows.sum()}, from line {firsts}; `keep_samples` overrides this."
        return dataclasses.replace(self, blank=blank).assuming(note) if rows.any() else self

    def pausing(self, spans: np.ndarray) -> "Track":
        """Stop the model's clock from the first to the second time in each row of `spans`."""
        total = np.repeat(np.r_[0, np.cumsum(np.diff(spans))], 2)[1:-1]
        return dataclasses.replace(self, paused=np.interp(self.times, spans.ravel(), total))

    def samples(self, channel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the places among the used rows, the times and the values of a channel's samples at distinct times."""
        ts, ys = self.ts, self.ys[:, channel]
        rows = distinct(ts, ys)
        return rows, ts[rows], ys[rows]


def as_track(recording: Recording, name: str, settings: Settings) -> Track:
    """Take a recording's rows between `since` and `until`, as they are."""
    ts, since, until = recording.ts, settings.since, settings.until
    recording = dataclasses.replace(recording, ys=recording.ys.reshape(len(ts), -1))
    first = 0 if since is None else int(np.searchsorted(ts, since, "left"))
    last = len(ts) if until is None else int(np.searchsorted(ts, until, "right"))
    if not np.isfinite(recording.ys[first:last]).any(0).all():
        raise ValueError(
            f"{name}: no sample lies between `since` and `until`. Its times go from {time_text(ts[0])} to "
            f"{time_text(ts[-1])}."
        )
    return Track(
        name=name,
        recording=recording,
        times=ts,
        rows=np.arange(first, last),
        blank=np.zeros(len(ts), bool),
        shift=np.zeros(recording.ys.shape),
        paused=np.zeros(len(ts)),
        assumptions=recording.assumptions,
    )


def counted(count: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
