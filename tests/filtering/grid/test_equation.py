"""The public vector field, against the paper's equations for the ball and against integrals in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import memjax as mj
from tests.filtering.cases import Written, ball

pytestmark = pytest.mark.slow

BOX = ([0.0, -8.0], [3.0, 8.0])


def cut_gaussian(powers):
    """Give the moments of a correlated Gaussian that the floor cuts, and its density on the floor, on a fine grid."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    x, v = np.meshgrid(1.5 * (nodes + 1), 8 * nodes, indexing="ij")

    def density(x, v):
        return np.exp(-(((x - 0.3 - 0.05 * (v + 3)) / 0.25) ** 2) / 2 - ((v + 3) / 0.7) ** 2 / 2)

    masses = 12 * np.outer(weights, weights) * density(x, v)
    moments = np.array([np.sum(masses * x**a * v**b) for a, b in powers]) / masses.sum()
    speeds = 4 * (nodes - 1)
    return moments, speeds, 4 * weights * density(0, speeds) / masses.sum()


def printed_rates(powers, c=0.8, g=9.81, nu=0.1, sigma=0.5):
    """Evaluate the paper's equations 41 to 45."""
    moments, speeds, on_floor = cut_gaussian(powers)
    table = dict(zip(map(tuple, powers), moments, strict=True))

    def m(a, b):
        return table.get((a, b), 0)

    flow = [a * m(a - 1, b + 1) - b * (g * m(a, b - 1) + nu * m(a, b)) for a, b in powers]
    diffusion = [sigma**2 / 2 * b * (b - 1) * m(a, b - 2) for a, b in powers]
    flux = [(a == 0) * (1 - (-c) ** b) * on_floor @ speeds ** (b + 1) for a, b in powers]
    return moments, np.sum([flow, diffusion, flux], 0)


@pytest.mark.parametrize("order", [2, 3, 4, 5, 6])
def test_for_the_ball_it_is_the_papers_equation(order):
    equation = mj.MomentEquation(ball(), order=order, box=BOX)
    moments, rates = printed_rates(equation.powers)
    np.testing.assert_allclose(equation(0.0, moments), rates, rtol=1e-4, atol=1e-6)


def test_its_implicit_derivative_matches_differences_and_impossible_moments_are_flagged():
    equation = mj.MomentEquation(ball(), order=4, box=BOX)
    moments = cut_gaussian(equation.powers)[0]
    direction = moments * equation.powers[:, 0]  # It stretches the heights.
    slope = jax.jvp(lambda m: equation(0.0, m), (moments,), (direction,))[1]
    low, high = (equation(0.0, moments + h * direction) for h in (-1e-4, 1e-4))
    np.testing.assert_allclose(slope, (high - low) / 2e-4, rtol=2e-3, atol=1e-4)
    assert equation.status(0.0, moments) == 0
    for wrong in (np.where((equation.powers == (0, 2)).all(1), 1.0, moments), moments * np.nan):
        assert equation.status(0.0, wrong) & mj.Status.FAILED.value


def test_the_flux_through_a_sphere_and_a_rate_move_mass_between_modes():
    """A standard normal inside a sphere of radius 2 streams outward with the velocity `x`."""

    def modes():
        leave = mj.Jump(mj.Surface(lambda t, x, u: 4 - x @ x), to=1)
        back = mj.Jump(mj.Rate(lambda t, x, u: 3.0), lambda t, x, u: 0 * x, to=0)
        return [mj.Mode(lambda t, x, u: x, None, [leave]), mj.Mode(lambda t, x, u: 0 * x, None, [back])]

    equation = mj.MomentEquation(Written(modes), order=2, box=([-2.2] * 3, [2.2] * 3))
    inside, squares = special.gammainc(1.5, 2), equation.powers.max(1) == 2
    moments = np.where(squares, special.gammainc(2.5, 2) / inside, equation.powers.sum(1) == 0)
    rates = equation(0.0, np.outer([0.9, 0.1], moments))
    leaving = 0.9 * 2 * 16 * np.pi * np.exp(-2) / (2 * np.pi) ** 1.5 / inside
    # The cells that the sphere cuts are weighed to first order in their size.
    np.testing.assert_allclose(rates[:, 0], [0.3 - leaving, leaving - 0.3], rtol=0.02)
    np.testing.assert_allclose(rates[1, squares], 4 / 3 * leaving - 0.3 * moments[squares], rtol=0.02)


def test_it_refuses_what_has_no_vector_field():
    def system(*jumps):
        return Written(lambda: [mj.Mode(lambda t, x, u: -x, None, list(jumps))])

    box = ([0.0], [1.0])
    with pytest.raises(ValueError, match="`At`, which has no rate"):
        mj.MomentEquation(system(mj.Jump(mj.At(jnp.ones(1)), lambda t, x, u: x / 2)), order=2, box=box)
    with pytest.raises(ValueError, match="give 3 numbers"):
        mj.MomentEquation(system(), order=2, box=box)(0.0, np.ones(2))
    with pytest.raises(TypeError, match="`system` is"):
        mj.MomentEquation(mj.BouncingBall, order=2, box=box)
