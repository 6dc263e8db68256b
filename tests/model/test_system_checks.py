import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import memjax as mj
from memjax.model._checks import check_system
from memjax.model._probes import check_prior, check_values, prior_behind, value_faults


def system_of(*modes):
    class Mine(mj.AbstractSystem):
        def modes(self):
            return list(modes)

    return Mine()


def fall(t, x, u):
    return jnp.array([x[1], -9.81])


def bounce(t, x, u):
    return jnp.array([x[0], -0.8 * x[1]])


FLOOR = mj.Plane([1, 0])
MEAN, COV = np.array([1.0, 0.0]), np.diag([0.04, 0.25])
BUILT_IN = [
    (mj.BouncingBall(restitution=0, diffusion=0.5, floor=0.3, impact_noise=0.5), [1, 0]),
    (mj.Thermostat(), [20]),
    (mj.Neuron(), [0.5]),
    (mj.WallPendulum(diffusion=0.1, wall=-0.3), [1, 0]),
    (mj.PlanarBall(friction=0.1, diffusion=0.1), [0, 1, 1, 0]),
]


def falling(trigger=FLOOR, reset=bounce, diffusion=None, **options):
    return system_of(mj.Mode(fall, diffusion, [mj.Jump(trigger, reset, **options)]))


@pytest.mark.parametrize(
    ("system", "size", "error", "cause"),
    [
        (mj.BouncingBall, 2, TypeError, "instance"),
        (system_of(), 2, ValueError, "no modes"),
        (system_of(fall), 2, TypeError, "list of `Mode`"),
        (mj.BouncingBall(), 1, ValueError, r"size 1.*\(height, velocity\)"),
        (system_of(mj.Mode(fall)), 3, ValueError, r"drift of mode 0 of Mine returns shape \(2,\)"),
        (system_of(mj.Mode(lambda t, x, u: x[1] * x)), 1, ValueError, "drift.*reads past the end"),
        (system_of(mj.Mode(lambda x: x)), 1, TypeError, r"takes \(x\).*\(t, x, u\)"),
        (system_of(mj.Mode(lambda t, x, u: x * u)), 1, ValueError, "pass `us`"),
        (system_of(mj.Mode(fall, None, mj.Jump(FLOOR))), 2, TypeError, "list of `Jump`"),
        (falling(diffusion=lambda t, x, u: 0.1), 2, ValueError, "diffusion of mode 0"),
        (falling(diffusion=lambda t, x, u: jnp.ones((1, 2))), 2, ValueError, "diffusion of mode 0"),
        (falling(mj.Plane([1])), 2, ValueError, "normal of jump 0 in mode 0"),
        (falling(mj.Plane([1, 0], [0, 0])), 2, ValueError, "offset of jump 0"),
        (falling(mj.Plane([1, 0], lambda t: t)), 2, TypeError, r"offset.*\(t, u\)"),
        (falling(mj.Surface(lambda t, x, u: x)), 2, ValueError, "guard of jump 0.*one number"),
        (falling(mj.Surface(lambda t, x, u: x[0] > 0)), 2, TypeError, "true or false"),
        (falling(mj.Rate(2.0)), 2, TypeError, "rate of jump 0.*a function"),
        (falling(fall), 2, TypeError, "trigger of jump 0"),
        (falling(reset=lambda t, x, u: x[0]), 2, ValueError, "reset of jump 0"),
        (falling(noise_size=1), 2, TypeError, "noise_size"),
        (falling(reset=lambda t, x, u, w: x + w[1], noise_size=1), 2, ValueError, "past the end"),
        (falling(when=lambda t, x, u: x[1] < 0), 2, TypeError, "`when` of jump 0.*true or false"),
        (falling(when=lambda t, x, u: x), 2, ValueError, "`when` of jump 0.*one number"),
        (falling(when=True), 2, TypeError, "`when` of jump 0.*a function"),
        (falling(mj.Rate(lambda t, x, u: 1.0), when=lambda t, x, u: x[0]), 2, ValueError, "make the rate zero"),
        (falling(mj.At(1), when=lambda t, x, u: x[0]), 2, ValueError, "the trigger is `At`"),
        (falling(mj.At([[1, 2]])), 2, ValueError, r"times of jump 0.*shape \(1, 2\)"),
        (falling(mj.At([])), 2, ValueError, "one or more times"),
        (falling(mj.At([1, np.inf])), 2, ValueError, "finite times"),
        (falling(mj.Surface(lambda t, x, u: 2.5 - t)), 2, ValueError, r"use `At\(times\)`"),
        (falling(mj.Plane([0, 0], lambda t, u: t - 2.5)), 2, ValueError, r"use `At\(times\)`"),
        (falling(to=1), 2, ValueError, "is 1, a mode that does not exist"),
        (falling(to=-1), 2, ValueError, "does not exist"),
        (system_of(*[mj.Mode(fall)] * 17), 2, ValueError, "17 modes; the limit is 16"),
        (system_of(mj.Mode(fall, None, [mj.Jump(FLOOR)] * 17)), 2, ValueError, "17 jumps; the limit"),
        (system_of(mj.Mode(fall)), 33, ValueError, "limit is 32"),
    ],
)
def test_a_mistake_in_the_structure_is_named(system, size, error, cause):
    with pytest.raises(error, match=cause):
        check_system(system, size, None)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (falling(reset=lambda t, x, u: x - 1e-3), "reset of jump 0 in mode 0 of Mine lands behind"),
        (falling(reset=lambda t, x, u: 0.8 * x), "without end"),
        (falling(diffusion=lambda t, x, u: jnp.array([1e-4, 1.0])), "diffusive=True"),
        (falling(mj.Rate(lambda t, x, u: -x[0])), "rate of jump 0.*negative"),
    ],
)
def test_a_mistake_in_the_values_is_named_when_known_and_flagged_when_traced(system, cause):
    with pytest.raises(ValueError, match=cause):
        check_values(system, 0.0, MEAN, COV, None)
    assert value_faults(system, 0.0, MEAN, COV, None)
    assert value_faults(system, 0.0, MEAN - np.array([0, 1.0]), 0 * COV, None)


def test_a_condition_lets_the_prior_and_the_resets_lie_behind_a_guard():
    ledge = falling(reset=lambda t, x, u: x - 1, when=lambda t, x, u: 1 - x[1])
    check_system(ledge, 2, None)
    assert not value_faults(ledge, 0.0, MEAN - 0.5, COV, None)
    assert not prior_behind(ledge, 0.0, -9 * MEAN, COV, np.ones(1), None)


def test_traced_times_that_are_infinite_are_flagged():
    faults = jax.vmap(lambda time: value_faults(falling(mj.At(time)), 0.0, MEAN, COV, None))
    assert faults(jnp.array([1, np.inf, np.nan])).tolist() == [False, True, False]


class Dosed(mj.AbstractSystem):
    times: jax.Array = mj.parameter(np.array([0.5, 1.5]), lower=0)
    amounts: jax.Array = mj.parameter([1.0, 2.0])
    lag: jax.Array = mj.parameter(0.0)

    def modes(self):
        return [mj.Mode(fall, None, [mj.Jump(mj.At(self.times + self.lag), lambda t, x, u: x + self.amounts)])]


def test_nan_pads_a_schedule_and_no_other_parameter():
    faults = jax.jit(lambda system: value_faults(system, 0.0, MEAN, COV, None))
    assert Dosed().times.tolist() == [0.5, 1.5] and not faults(Dosed(times=[1, np.nan]))
    for name, value in ("amounts", [1, np.nan]), ("lag", np.nan), ("times", [-1, np.nan]):
        with pytest.raises(ValueError, match=f"`{name}` of Dosed"):
            Dosed(**{name: value})
        assert faults(eqx.tree_at(lambda system, name=name: getattr(system, name), Dosed(), jnp.array(value, float)))


def test_a_users_runtime_check_stays_quiet_at_the_probes_and_hides_no_mistake():
    @jax.jit
    def high(x):
        return eqx.error_if(x, x[0] < 2, "too low")

    def checked(reset):
        jump = mj.Jump(mj.Surface(lambda t, x, u: high(x)[0]), lambda t, x, u: reset(t, high(x), u))
        return system_of(mj.Mode(lambda t, x, u: fall(t, high(x), u), None, [jump]))

    with jax.ensure_compile_time_eval():
        check_system(checked(bounce), 2, None)
        check_prior(checked(bounce), 0.0, MEAN, COV, np.ones(1), None)
        check_values(checked(bounce), 0.0, MEAN, COV, None)
    assert value_faults(checked(lambda t, x, u: x - 1), 0.0, MEAN, COV, None)


def test_traced_parameters_are_flagged():
    def faults(low, rate):
        return value_faults(mj.Thermostat(low=low, rate=rate), 0.0, jnp.array([20.0]), jnp.eye(1), None)

    found = jax.jit(jax.vmap(faults))(np.array([19.0, 22, 19, np.nan]), np.array([1.0, 1, -1, 1]))
    assert found.tolist() == [False, True, True, True]


@pytest.mark.parametrize(("system", "mean"), BUILT_IN)
def test_built_in_systems_raise_no_alarm_at_any_spread(system, mean):
    check_system(system, len(mean), None)
    for std in (0, 1e-6, 0.3, 1e3):
        assert not value_faults(system, 0.0, np.array(mean, float), std**2 * np.eye(len(mean)), None)


def test_a_curved_guard_with_tangent_noise_raises_no_alarm_in_float32():
    def reflect(t, x, u):
        return x.at[2:].add(-2 * (x[:2] @ x[2:]) * x[:2])

    with jax.enable_x64(False):
        rim = mj.Jump(mj.Surface(lambda t, x, u: 1 - x[:2] @ x[:2]), reflect)
        spin = lambda t, x, u: jnp.array([[-x[1]], [x[0]], [0], [0]])  # noqa: E731
        billiard = system_of(mj.Mode(lambda t, x, u: jnp.array([x[2], x[3], 0, 0]), spin, [rim]))
        check_system(billiard, 4, None)
        assert not value_faults(billiard, 0.0, jnp.array([0.3, 0.1, 1, 0.5]), 0.04 * jnp.eye(4), None)


def test_a_prior_behind_a_guard_counts_only_in_a_mode_that_has_weight():
    def arguments(mean, weights):
        return mj.Thermostat(), 0.0, np.array([mean]), np.array([[0.01]]), np.array(weights), None

    assert not prior_behind(*arguments(18.3, [1.0, 0.0]))
    assert not prior_behind(*arguments(18.1, [0.0, 1.0]))
    assert prior_behind(*arguments(18.1, [0.1, 0.9]))
    with pytest.raises(ValueError, match="wholly behind the guard of jump 0 in mode 1"):
        check_prior(*arguments(22.0, [0.5, 0.5]))


def test_levels_in_the_wrong_order_are_refused():
    with pytest.raises(ValueError, match="`low` must be below `high`"):
        mj.Thermostat(low=21, high=19)
    with pytest.raises(ValueError, match="below `threshold`"):
        mj.Neuron(reset=1)
