import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from memjax import MaxEntDensity
from memjax.maxent._basis import exponents, monomials

LINE = (-np.inf, np.inf)


def two_peaks(width, order):
    left, right = stats.norm(-1, width), stats.norm(1, width)
    return np.array([0.7 * left.moment(k) + 0.3 * right.moment(k) for k in range(1, order + 1)])


def raw(law, order):
    return np.array([law.moment(k) for k in range(1, order + 1)])


def as_numpy(density):
    """Return the corners of a one-dimensional density, and the density as a plain function."""
    d = jax.device_get(density)
    center, scale = d.center[0], d.frame[0, 0]
    energy = np.polynomial.Polynomial([d.log_normaliser, *d.multipliers])
    return (
        center + scale * d.lower[0],
        center + scale * d.upper[0],
        lambda x: np.exp(-energy((x - center) / scale)) / scale,
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("moments", "box"),
    [
        (raw(stats.beta(2, 5), 8), (0, 1)),
        (raw(stats.gamma(4), 8), (0, np.inf)),
        (np.array([0, 2, 0, 24, 0, 720, 0, 40320]), LINE),
        (two_peaks(0.3, 8), (-1e5, 1e5)),
        (two_peaks(0.02, 8), LINE),
    ],
    ids=["beta", "gamma", "laplace", "wide box", "sharp"],
)
def test_eight_moments_are_matched_in_any_units(moments, box, unit):
    powers = np.arange(1, 9)
    density = MaxEntDensity.from_moments(moments * unit**powers, box=np.multiply(box, unit))
    assert density.ok
    low, high, pdf = as_numpy(density)
    found = [integrate.fixed_quad(lambda x, k: pdf(x) * (x / unit) ** k, low, high, (k,), 1000)[0] for k in range(9)]
    scale = np.maximum(np.abs(moments), moments[1] ** (powers / 2))
    np.testing.assert_allclose(found[1:] / scale, moments / scale, atol=1e-8, rtol=0)
    assert found[0] == pytest.approx(1, abs=1e-8)


def test_an_exponential_on_the_half_line_has_its_closed_forms():
    law = stats.expon(scale=2)
    density = MaxEntDensity.from_moments(raw(law, 8), box=(0, np.inf))
    x = np.array([-0.1, 0, 0.5, 3, np.inf])
    # The cut 22 deviations out takes a share of 5e-4 from the eighth moment, which the rest makes up.
    np.testing.assert_allclose(density.density(x), law.pdf(x), rtol=2e-3)
    assert density.entropy() == pytest.approx(law.entropy(), abs=1e-6)
    levels = np.array([0, 0.1, 0.5, 0.9])
    np.testing.assert_allclose(density.quantile(levels), law.ppf(levels), rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    ("moments", "box"),
    [
        ([0, 1, 0, 0.5, 0, 1, 0, 1], LINE),
        ([2, 1, 0, 3, 0, 15, 0, 105], LINE),
        ([np.nan] * 8, LINE),
        (raw(stats.norm(), 8), (1, 2)),
        (raw(stats.norm(), 8), (-2, 2)),
    ],
    ids=["kurtosis", "variance", "nan", "mean outside", "box too small"],
)
def test_infeasible_moments_are_not_ok_and_stay_finite(moments, box):
    density = MaxEntDensity.from_moments(moments, box=box)
    assert not density.ok
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(density))


def test_batched_gradients_agree_with_differences_beside_a_failure():
    def output(inputs):
        density = MaxEntDensity.from_moments(inputs[:8], box=(0, inputs[8]))
        return density.log_density(0.8) + density.entropy() + density.quantile(0.3) + density.moment(9), density.ok

    point = np.append(raw(stats.beta(1.2, 1.5, scale=2), 8), 2)
    steps = 1e-9 * np.diag(point)
    batch = np.concatenate([[point, -point], point + steps, point - steps])
    (values, ok), gradients = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(output, has_aux=True)))(batch))
    assert ok.tolist() == [True, False] + [True] * 18
    assert np.isfinite(gradients).all()
    differences = (values[2:11] - values[11:]) / 2e-9
    np.testing.assert_allclose(gradients[0] * point, differences, atol=1e-4 * np.abs(differences).max())


@pytest.mark.exhaustive
@pytest.mark.parametrize(("size", "order"), [*((1, order) for order in range(2, 8)), (2, 8), (3, 6), (4, 4)])
def test_the_entropys_gradient_agrees_with_differences_at_every_order(size, order):
    powers = exponents(size, order)
    start, end = (stats.beta(a, b) for a, b in [(1.5, 2), (2, 1.5)])
    start, end = (np.array([1, *raw(law, order)])[powers].prod(1) for law in (start, end))

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def entropy(share):
        moments = dict(zip(map(tuple, powers.tolist()), start + share * (end - start), strict=True))
        density = MaxEntDensity.from_moments(moments, box=([0] * size, [1] * size))
        return density.entropy(), density.ok

    (_, ok), slope = entropy(0.2)
    assert ok
    np.testing.assert_allclose(slope, (entropy(0.2001)[0][0] - entropy(0.1999)[0][0]) / 2e-4, rtol=1e-4)


@pytest.fixture(scope="module")
def cut():
    """A Gaussian cut by an oblique plane: the fitted density, the Gaussian, and the share that is left."""
    mean, cov, normal, offset = np.array([1, -2]), np.array([[1, 0.6], [0.6, 4]]), np.array([-2, 1]), -4.5
    variance = normal @ cov @ normal
    along = stats.truncnorm((offset - normal @ mean) / variance**0.5, np.inf, scale=variance**0.5)
    gain = cov @ normal / variance
    first = mean + gain * along.mean()
    second = cov + np.outer(gain, gain) * (along.var() - variance) + np.outer(first, first)
    moments = {
        (1, 0): first[0],
        (0, 1): first[1],
        (2, 0): second[0, 0],
        (1, 1): second[0, 1],
        (0, 2): second[1, 1],
    }
    density = MaxEntDensity.from_moments(moments, half_space=(normal, offset))
    assert density.ok
    np.testing.assert_allclose(density.mean, first, atol=1e-8)
    np.testing.assert_allclose(density.cov, second - np.outer(first, first), atol=1e-8)
    return density, stats.multivariate_normal(mean, cov), stats.norm.sf(along.a)


def first_marginal(x, share):
    return stats.norm.pdf(x, 1) * stats.norm.sf(2 * x - 4.5, -2 + 0.6 * (x - 1), (4 - 0.36) ** 0.5) / share


def test_two_moments_on_a_half_space_give_a_cut_gaussian(cut):
    density, gaussian, share = cut
    x = np.array([[0, 0], [1, -2.5], [-1, -5], [1, -2.6]])
    np.testing.assert_allclose(density.density(x), gaussian.pdf(x) / share * [1, 1, 1, 0], rtol=1e-7)


def test_marginals_and_quantiles_across_an_oblique_cut_are_exact(cut):
    density, _, share = cut
    x, levels = np.array([-1, 0.5, 2, 100]), np.array([0.001, 0.5, 0.95])
    np.testing.assert_allclose(density.marginal(x), first_marginal(x, share), atol=1e-8)
    below = [integrate.quad(first_marginal, -10, q, (share,))[0] for q in np.asarray(density.quantile(levels))]
    np.testing.assert_allclose(below, levels, atol=1e-8)


def test_samples_follow_the_density(cut):
    density, _, share = cut
    samples = np.asarray(density.sample(jax.random.key(0), (2, 20_000))).reshape(-1, 2)
    assert (samples @ [-2, 1] >= -4.5).all()
    x = np.linspace(-8, 8, 4001)
    cdf = integrate.cumulative_trapezoid(first_marginal(x, share), x, initial=0)
    assert stats.kstest(samples[:, 0], lambda t: np.interp(t, x, cdf)).pvalue > 0.01
    np.testing.assert_allclose(np.cov(samples.T), density.cov, rtol=0.03)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("size", "order"), [(2, 8), (3, 6), (4, 4)])
def test_samples_far_from_zero_are_matched_at_the_highest_order(size, order):
    unit = np.random.default_rng(0).beta(2, 3, (5000, size))
    unit[:, 1] *= 1 - unit[:, 0] / 4
    density = MaxEntDensity.from_samples(1e4 + unit, order=order, box=([1e4] * size, [1e4 + 1] * size))
    assert density.ok

    @jax.jit
    def moments(density):
        points, probabilities = density.quadrature(24)
        return probabilities @ monomials(points - 1e4, order)

    np.testing.assert_allclose(
        moments(density), np.prod(unit[:, None] ** exponents(size, order), -1).mean(0), atol=1e-8
    )


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        ([0], {}, "use 2 to 8"),
        ([1] * 9, {}, "use 2 to 8"),
        ({(7, 0, 0): 1}, {}, "use 2 to 6"),
        ({(5, 0, 0, 0): 1}, {}, "use 2 to 4"),
        ({(2, 0, 0, 0, 0): 1}, {}, "5 dimensions"),
        ({(2, 0): 1}, {}, r"lacks \[\(1, 0\)"),
        ({(2, 0): 1, (1,): 0}, {}, "tuple of 2 integers"),
        ({(0,): 2, (1,): 0, (2,): 1}, {}, "total mass"),
        ([[0, 1]], {}, "has shape"),
        ([0, 1], {"box": (1, 0)}, "lower bound"),
        ([0, 1], {"box": ([0, 0], [1, 1])}, "shapes"),
        ([0, 1], {"half_space": (0, 1)}, "normal"),
        ([0, 1], {"box": (0, 1), "half_space": (1, 0)}, "choose one"),
        ([0, 1], {"nodes": 10**6}, "nodes"),
    ],
)
def test_bad_input_is_refused_with_its_cause(moments, options, message):
    with pytest.raises(ValueError, match=message):
        MaxEntDensity.from_moments(moments, **options)


def test_bad_queries_are_refused(cut):
    density = cut[0]
    for query, message in [
        (lambda: density.log_density(jnp.zeros(3)), "2 coordinates"),
        (lambda: density.moment((1, -1)), "powers"),
        (lambda: density.quantile(50), "level"),
        (lambda: density.marginal(0, axis=2), "axis"),
        (lambda: MaxEntDensity.from_samples([0, 1, np.nan], order=2), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            query()
