"""Random small systems with each kind of trigger, against the simulator, in other units, and with permuted states."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import memjax as mj

pytestmark = pytest.mark.slow

TS = 0.25 * np.arange(1, 9)
KINDS = ["plane", "curved and moving", "diffusive", "conditional", "rate"]


class Random(mj.AbstractSystem):
    """A damped linear flow toward a guard near `z[0] = 0`, in the state `x = mixing z` and the time `t = pace s`."""

    slope: jax.Array
    numbers: jax.Array
    mixing: jax.Array
    unmixing: jax.Array
    pace: jax.Array
    kind: str = eqx.field(static=True)

    def modes(self):
        a, b, c, d = self.numbers
        crossed = self.kind == "diffusive"

        def plain(function):
            return lambda t, x, u: function(t / self.pace, self.unmixing @ x)

        def mixed(function, power):
            return lambda t, x, u: self.mixing @ plain(function)(t, x, u) / self.pace**power

        drift = mixed(lambda s, z: self.slope @ z + jnp.array([0, -1 - a, 0]), 1)
        noise = mixed(lambda s, z: jnp.diag(jnp.array([0.3 * crossed, 0.1 + 0.2 * b, 0.3])), 0.5)
        rebound = mixed(lambda s, z: jnp.array([z[0] + 0.8, -(0.4 + 0.5 * c) * z[1], z[2] + d * z[1]]), 0)
        trigger = {
            "curved and moving": mj.Surface(plain(lambda s, z: z[0] - 0.1 * jnp.sin(2 * s + d) * (1 + z[0] ** 2))),
            "rate": mj.Rate(plain(lambda s, z: (0.5 + d) * jax.nn.sigmoid(-3 * z[0]) / self.pace)),
        }.get(self.kind, mj.Plane(self.unmixing[0], diffusive=crossed))
        when = plain(lambda s, z: z[2] + 0.3) if self.kind == "conditional" else None
        return [mj.Mode(drift, noise, [mj.Jump(trigger, rebound, when=when)])]


def draw(kind, seed, mixing=None, pace=1.0):
    rng, mixing = np.random.default_rng(seed), np.eye(3) if mixing is None else mixing
    slope = np.diag([0, -0.3, -0.5]) + 0.2 * rng.normal(size=(3, 3))
    slope[0] = [0, 1, 0]
    system = Random(*map(jnp.asarray, (slope, rng.uniform(size=4), mixing, np.linalg.inv(mixing), pace)), kind)
    cov = np.diag(rng.uniform(0.05, 0.2, 3) ** 2)
    return system, mj.Gaussian(mixing @ [1, 0, 0.2 * rng.normal()], mixing @ cov @ mixing.T), pace * TS


@pytest.mark.parametrize("kind", KINDS)
def test_moments_follow_the_simulator_in_any_units_and_order_of_states(kind):
    other = np.diag([1e3, 1e-2, 7.0])[[2, 0, 1]]
    for seed in range(4):
        system, start, ts = draw(kind, seed)
        result = mj.MomentFilter(system).propagate(start, ts, t0=0.0)
        paths = mj.simulate(system, None, start, ts, key=jax.random.key(seed), t0=0.0, runs=4000)
        std = np.std(paths.states, 0)
        assert result.ok and paths.jumps.sum(1).mean() > 0.2
        # Monte Carlo's own error is 0.016 deviations, and the worst of 24 means counts.
        np.testing.assert_allclose((result.mean - paths.states.mean(0)) / std, 0, atol=0.12)
        np.testing.assert_allclose(result.std / std, 1, atol=0.12)

        system, start, ts = draw(kind, seed, other, 60.0)
        changed = mj.MomentFilter(system).propagate(start, ts, t0=0.0)
        np.testing.assert_allclose((changed.mean @ np.linalg.inv(other).T - result.mean) / std, 0, atol=0.01)
