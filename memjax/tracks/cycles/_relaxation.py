"""Rough values of the law `dy = rate (level - y) dt + diffusion dW`, from the legs between jumps."""

import numpy as np

# The rates that are tried, in inverse periods. Below them a leg is straight, and above them it stalls.
_RATES = np.geomspace(0.1, 8, 24)
# Samples are paired across this share of the usual leg, so that the sensor's noise hardly counts.
_APART = 1 / 3
# The diffusion moves the signal by at least this share of its range in a period. With too little, the filter is lost.
_LEAST_DIFFUSION = 0.03


def fit_relaxation(
    ts: np.ndarray, ys: np.ndarray, legs: list[list[slice]], period: float, swing: float, noise: float
) -> tuple[float, list[float], float] | None:
    """Regress each sample on an earlier one of its leg. `legs` has a list for each level.

    Returns:
        The rate, the levels and the diffusion, or `None` if no leg of some level has two samples.
    """
    pairs = [_pairs(each) for each in legs]
    if not all(len(early) for early, _ in pairs):
        return None
    fits = []
    for rate in _RATES / period:
        levels, misfits, spans = [], [], []
        for early, late in pairs:
            span = ts[late] - ts[early]
            pull, moved = -np.expm1(-rate * span), ys[late] - np.exp(-rate * span) * ys[early]
            levels.append(float(np.sum(pull * moved / span) / np.sum(pull**2 / span)))
            misfits.append(moved - levels[-1] * pull)
            spans.append(span)
        squares, span = np.concatenate(misfits) ** 2, np.concatenate(spans)
        variance = max((squares.mean() - 2 * noise**2) / span.mean(), (_LEAST_DIFFUSION * swing) ** 2 / period)
        fits.append((float(np.sum(squares / span)), (float(rate), levels, float(variance**0.5))))
    return min(fits)[1]


def _pairs(legs: list[slice]) -> tuple[np.ndarray, np.ndarray]:
    apart = max(int(_APART * np.median([leg.stop - leg.start for leg in legs] or [0])), 1)
    early = np.concatenate([np.zeros(0, int), *(np.arange(leg.start, leg.stop - apart) for leg in legs)])
    return early, early + apart
