"""Polynomials in one variable, as lists of coefficients."""

from collections.abc import Sequence

from jaxtyping import Array


def horner(coefficients: Sequence[Array], s: Array | float) -> Array:
    """Evaluate a polynomial whose coefficients start with the constant."""
    total = coefficients[-1]
    for c in coefficients[-2::-1]:
        total = total * s + c
    return total


def derivative(coefficients: Sequence[Array]) -> list[Array]:
    """Differentiate a polynomial."""
    return [k * c for k, c in enumerate(coefficients)][1:]


def hermite(start: Array, change: Array, first: Array, last: Array) -> list[Array]:
    """Give the cubic that changes by `change` from 0 to 1, with the slopes `first` and `last` there."""
    return [start, first, 3 * change - 2 * first - last, first + last - 2 * change]
