"""What a ball's track shows, however it was read."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Arcs:
    """The flights in a track. Heights and velocities are along an axis that points up.

    Attributes:
        sign: 1 if the file's axis points up, and -1 if it points down.
        ts: The time of each row, put right for frames that were lost or inserted.
        rows: The rows in free flight.
        glitches: Whether each row lies far from the path.
        repeated: Whether each row is a stale copy of its neighbour.
        frames: The frames from the previous row to each: 1, more after lost frames, and 0 for a copy.
        impacts: The time of each impact, to within a row.
        values: Rough parameters of `BouncingBall`.
        floor_error: The deviation of the floor's estimate.
        noise: The deviation of the samples.
        start: The height and the velocity at the first of `rows`.
        fall_time: The time to fall through the track's extent.
        marks: What the rows are, if they are not frames of a film: "tops", or "tops and impacts".
        drift: How far the floor has moved at each row, along the file's axis, if it clearly moves.
        second_wall: The level along the file's axis at which the ball also turns sharply, if it does.
        edge: The row from which the ball is below the floor, if it passes the floor's edge.
    """

    sign: int
    ts: np.ndarray
    rows: slice
    glitches: np.ndarray
    repeated: np.ndarray
    frames: np.ndarray
    impacts: np.ndarray
    values: dict[str, float]
    floor_error: float
    noise: float
    start: np.ndarray
    fall_time: float
    marks: str = ""
    drift: np.ndarray | None = None
    second_wall: float | None = None
    edge: int | None = None

    @property
    def bounces(self) -> int:
        """How many impacts were seen."""
        return len(self.impacts)
