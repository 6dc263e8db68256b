"""Whether a fitted model explains its data, from the standardised innovations."""

import numpy as np

from memjax._status import Status

# A model that is right draws each warning about once in this many fits.
_FALSE_ALARM = 1e-3
# A wrong model shows in the first few lags, and more would only weaken the test.
_LAGS = 5
# With enough samples any model is measurably wrong. Effects below these hardly change the errors.
_LEAST_RATIO, _LEAST_CORRELATION = 1.2, 0.1


def misfits(
    innovations: np.ndarray, seen: np.ndarray, outliers: np.ndarray, expected: float, *, floored: bool = False
) -> list[str]:
    """Say in plain sentences how the innovations differ from white noise of unit variance.

    Args:
        innovations: For each recording, time and channel.
        seen: Where there was a sample, in the same shape.
        outliers: The recordings' times whose sample the filter set aside.
        expected: The sensor's chance of an outlier.
        floored: Whether the sensor's noise could go no lower, which explains errors that are too small.
    """
    from scipy import special

    sentences = []
    count, total = int(outliers.sum()), int(seen.any(-1).sum())
    if count and special.bdtrc(min(count, total) - 1, total, expected) < _FALSE_ALARM:
        sentences.append(
            f"{count} of {total} samples were too far from the model's path and were set aside as outliers. "
            "If they are not glitches of the sensor, the model does not fit."
        )
    for channel in range(innovations.shape[-1]):
        kept = seen[..., channel] & ~outliers
        values = innovations[..., channel][kept].astype(np.float64)
        subject = "The prediction errors" + (f" of channel {channel}" if innovations.shape[-1] > 1 else "")
        if len(values) > 2 * _LAGS and values.any():
            findings = _size(values, floored), _memory(values, np.nonzero(kept)[0])
            sentences += [f"The model does not fit. {subject} {text}" for text in findings if text]
    return sentences


def coarseness(status: np.ndarray | list[np.ndarray]) -> list[str]:
    """Say in how many steps the belief was too coarse, if in any, from the status of one recording or several."""
    coarse = np.hstack(list(status)) & Status.COARSE.value != 0
    if not coarse.any():
        return []
    return [
        f"In {coarse.sum()} of {coarse.size} steps the filter's belief could not hold the distribution's shape, so "
        "the results are approximate. Raise `parts`, and see whether they change."
    ]


def _size(values: np.ndarray, floored: bool) -> str | None:
    """Test the mean square as a chi-square, with fewer degrees of freedom for tails that are heavy."""
    from scipy import special

    square = np.mean(values**2)
    freedom = 2 * len(values) / max(np.mean(values**4) / square**2 - 1, 2)
    chance = special.chdtr(freedom, freedom * square)
    ratio = np.sqrt(square)
    if min(chance, 1 - chance) > _FALSE_ALARM / 2 or (not floored) / _LEAST_RATIO < ratio < _LEAST_RATIO:
        return None
    return (
        f"are {ratio:.2g} times the size that it expects, so the standard errors are unreliable. Free the "
        "sensor's noise and the diffusion, or change the model."
    )


def _memory(values: np.ndarray, recordings: np.ndarray) -> str | None:
    """Apply Box and Pierce's test (1970) within recordings, with each lag's variance taken from its own products."""
    from scipy import special

    statistic, strongest = 0.0, (0.0, 0)
    for lag in range(1, _LAGS + 1):
        products = (values[lag:] * values[:-lag])[recordings[lag:] == recordings[:-lag]]
        if products.any():
            statistic += products.sum() ** 2 / (products**2).sum()
            strongest = max(strongest, (products.mean() / np.mean(values**2), lag), key=lambda c: abs(c[0]))
    correlation, lag = strongest
    if special.chdtrc(_LAGS, statistic) > _FALSE_ALARM or abs(correlation) < _LEAST_CORRELATION:
        return None
    return (
        f"are correlated ({correlation:+.2f} at a lag of {lag}), so it misses something systematic and the "
        "standard errors are unreliable."
    )
