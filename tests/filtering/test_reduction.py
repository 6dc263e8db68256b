"""The reduction of a sheet's pieces to its parts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import memjax as mj
from memjax.filtering._labels import Label, Labels
from memjax.filtering._mass import Mass, pool
from memjax.filtering.closed_form._reduction import GENTLE, SHARP, pair_up
from memjax.filtering.closed_form._slices import Cut, slice_up

BEND = np.outer([0.3, -0.1, 0.0], [0.3, -0.1, 0.0])
REDUCTIONS = {
    "sharp pair": functools.partial(pair_up, choice=SHARP),
    "gentle pair": functools.partial(pair_up, choice=GENTLE),
    "bent slices": functools.partial(slice_up, width=4, cut=Cut(BEND, 0.8)),
    "flat slices": functools.partial(slice_up, width=4, cut=Cut(0 * BEND, 0.0)),
}


def pieces(seed, count=8):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(count, 3, 2))  # singular, as after a reset
    return Mass(*map(jnp.asarray, (rng.uniform(size=count) ** 4, rng.normal(size=(count, 3)), factors @ factors.mT)))


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_keeps_the_weight_the_mean_and_the_covariance(name):
    reduce = jax.jit(REDUCTIONS[name])
    for seed in range(10):
        parts, sources = reduce(pieces(seed))
        for after, before in zip(pool(parts)[:3], pool(pieces(seed))[:3], strict=True):
            np.testing.assert_allclose(after, before, atol=1e-9)
        np.testing.assert_allclose(sources.sum(1), 1)
        assert np.linalg.eigvalsh(parts.cov).min() > -1e-9


@pytest.mark.parametrize(("name", "width"), [("sharp pair", 2), ("flat slices", 4)])
def test_a_substep_in_which_nothing_arrives_changes_nothing(name, width):
    before = pieces(0)
    before = before._replace(weight=before.weight.at[width:].set(0))
    parts = REDUCTIONS[name](before)[0]
    np.testing.assert_allclose(parts.weight, before.weight[:width], atol=1e-9)
    np.testing.assert_allclose(parts.mean, before.mean[:width], atol=1e-4)


def test_a_last_substep_that_vanishes_leaves_the_slices_as_they_were():
    before = pieces(1, 4)
    for fading, most in ((0.0, 1e-9), (5e-4, 1e-3)):
        np.testing.assert_allclose(
            slice_up(before, 4, Cut(BEND, 0.8, fading=fading))[0].weight, before.weight, atol=most
        )
    assert np.abs(slice_up(before, 4, Cut(BEND, 0.8))[0].weight - before.weight).max() > 0.05


def test_half_cut_slices_do_not_jump_where_the_bend_turns_past_a_right_angle():
    means = jnp.stack([jnp.linspace(-1, 1, 4), jnp.zeros(4)], 1)
    before = Mass(jnp.array([0.1, 0.4, 0.4, 0.1]), means, jnp.stack([jnp.eye(2)] * 4))
    sides = [slice_up(before, 4, Cut(np.outer([tilt, 1], [tilt, 1]), 0.8, fading=0.25))[0] for tilt in (-1e-5, 1e-5)]
    # The order of the slices flips, and their sum stays the same.
    np.testing.assert_allclose(sides[0].mean, sides[1].mean[::-1], atol=1e-3)


def test_the_slices_of_a_gaussian_add_up_to_it_far_into_the_tails():
    whole = Mass(jnp.full(16, 1 / 16), jnp.zeros((16, 1)), jnp.ones((16, 1, 1)))
    parts, x = slice_up(whole, 16, Cut(jnp.ones((1, 1)), 0.8))[0], np.linspace(-4, 4, 33)
    density = stats.norm.pdf(x[:, None], parts.mean.T, np.sqrt(parts.cov[:, 0].T)) @ parts.weight
    # The outermost slices are skewed and their parts are not, which shows at four deviations.
    np.testing.assert_allclose(density, stats.norm.pdf(x), rtol=0.06)
    assert parts.cov.max() < 0.4


def test_many_slices_are_narrow_in_two_directions_and_keep_the_moments():
    cov = np.array([[1.0, 0.3], [0.3, 2.0]])
    whole = Mass(jnp.full(64, 1 / 64), jnp.ones((64, 2)), jnp.tile(cov, (64, 1, 1)))
    parts, sources = jax.jit(lambda whole: slice_up(whole, 64, Cut(jnp.diag(jnp.array([1.0, 0.3])), 0.8)))(whole)
    for after, before in zip(pool(parts)[:3], (1, [1, 1], cov), strict=True):
        np.testing.assert_allclose(after, before, atol=1e-8)
    np.testing.assert_allclose(sources.sum(1), 1)
    shares = np.linalg.eigvals(np.linalg.solve(cov, np.tensordot(parts.weight, parts.cov, 1)))
    assert shares.min() > 0.1 and shares.max() < 0.6  # one direction would leave a share of 1


def test_the_two_ways_out_of_a_corner_stay_apart_and_meet_again():
    sides = [mj.Jump(mj.Plane(normal, -1.0)) for normal in ([1, 0], [-1, 0], [0, 1], [0, -1])]
    modes = [mj.Mode(lambda t, x, u: x, None, sides)]
    labels = Labels.reachable(modes, 2, [0], routes=4)
    once = [labels.after(Label(), (0, k)) for k in range(4)]
    assert len(set(once)) == 4
    assert labels.after(once[1], (0, 3)) == labels.after(once[3], (0, 1)) != Label()
