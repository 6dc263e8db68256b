"""A row of its own for each observed jump.

The fit tells what the data determine from the gradients of the rows' terms. A spike train that comes with one closing
time has a single term, which would seem to determine a single number.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from memjax._trees import take
from memjax.filtering.batch._recordings import Recordings

# The new row comes this share of the way to the next event, where the belief is still as narrow as the jump left it.
_SOON = 0.01


def separate_events(data: Recordings, padded: Callable[[int], int]) -> tuple[Recordings, list[np.ndarray]]:
    """Put a missing sample between any two events that no time of `ts` separates, and pad as `lay_out` does.

    Returns:
        The recordings, and for each the places that its given rows now have.
    """
    if data.series.events is None:
        return data, [np.arange(length) for length in data.lengths]
    inputs: Any = data.series.inputs
    windows: Any = data.series.events.windows
    every = []
    for k, length in enumerate(data.lengths):
        times = np.cumsum(inputs.span[k, :length], dtype=np.float64)
        centres, closes = (np.asarray(each[k], float) - inputs.start[k] for each in (windows.centre, windows.close))
        closes = closes[centres <= times[-1]]
        between = closes[:-1] + _SOON * np.diff(closes)
        extra = between[np.diff(np.searchsorted(times, closes)) == 0]
        every.append((times, extra))
    lengths = np.array([len(times) + len(extra) for times, extra in every])
    size, rows, places = max(padded(int(lengths.max())), inputs.span.shape[1]), [], []
    for k, (times, extra) in enumerate(every):
        merged = np.pad(np.sort(np.r_[times, extra]), (0, size - lengths[k]), "edge")
        places.append(np.arange(len(times)) + np.searchsorted(extra, times))
        # A row's control holds on the interval that ends at it, so a new row takes that of the next.
        source = np.minimum(np.searchsorted(places[k], np.arange(size)), len(times) - 1)
        y, control, noise = take(take((inputs.y, inputs.control, inputs.noise), k), source)
        if y is not None:
            y[~np.isin(np.arange(size), places[k])] = np.nan
        rows.append((np.diff(merged, prepend=0).astype(inputs.span.dtype), y, control, noise))
    span, y, control, noise = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    series = data.series._replace(inputs=inputs._replace(span=span, y=y, control=control, noise=noise))
    return data._replace(series=series, lengths=lengths), places
