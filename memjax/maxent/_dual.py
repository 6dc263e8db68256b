"""The convex dual of the max-entropy problem, its solvers and its implicit derivative.

The multipliers minimise

    log sum_i exp(log_weights_i - features_i . multipliers) + multipliers . moments
        + 1/2 sum ridge (multipliers - anchor)^2.

A solve goes in rounds. Each round whitens the problem by its Hessian at the current multipliers, measures
the residual there, and lets the solver descend in the whitened coordinates.

This is the potential (26) of Iwasaki et al., with its gradient (27) and its Hessian (28); see also Mead and
Papanicolaou (Journal of Mathematical Physics 25, 1984). The derivative is by the implicit function theorem (Blondel et
al., Efficient and Modular Implicit Differentiation, 2022), with an exact linear solve.
"""

import abc
import functools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from memjax._linalg import dot
from memjax.compiling._tracing import run, trace
from memjax.maxent._features import AbstractFeatures, Table

_DEAD = -1e30  # The log-weight of a node with no weight; sums of a few still fit in float32.
_MAX_GROWTH = 30.0  # No step may raise a node's probability above exp(30) before normalising.
_MAX_STEP = 8.0  # The longest first trial step, in the Hessian's norm.
_MAX_HALVINGS = 50  # A step that short is lost in float64's rounding.
_ARMIJO = 1e-4  # The share of the promised decrease that a step of L-BFGS must reach; the usual value.
_SUFFICIENT = 0.1  # The same for a Newton step, which is halved until the quadratic model roughly holds.
_LEAST_TOTAL = 0.25  # The masses relative to their peak sum to 1 or more, unless rounding has lost the peak.
_TOLERANCES = {64: 1e-9, 32: 2e-4}  # By bits: about what rounding leaves of the residual at a high order.
_SMALL, _TERMS = 0.1, 9  # Below this, that many terms of the series of `expm1` are right to float64's rounding.


class DualSolution(eqx.Module):
    """The multipliers, and the density that they give on the nodes.

    Attributes:
        moments: The fitted density's own moments.
        residual: The size of the objective's gradient in the inverse Hessian's norm: the moments' mismatch,
            in deviations of the features. It is not differentiated.
    """

    multipliers: Float[Array, " moment"]
    log_normaliser: Float[Array, ""]
    probabilities: Float[Array, " node"]
    moments: Float[Array, " moment"]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]


class _Problem(NamedTuple):
    features: AbstractFeatures
    log_weights: Array
    moments: Array
    ridge: Array
    anchor: Array

    def density(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """Return the nodes' probabilities, their logarithms and the log-normaliser."""
        logits = self.log_weights - self.features.energy(multipliers)
        peak = lax.stop_gradient(jnp.max(logits))
        # The fused kernels may round `logits` differently, by far more than 1 when it is huge.
        shifted = jnp.where(logits - peak > 1, 1, logits - peak)
        masses = jnp.exp(shifted)
        total = jnp.maximum(jnp.sum(masses), _LEAST_TOTAL)
        return masses / total, shifted - jnp.log(total), peak + jnp.log(total)

    def gradient(self, multipliers: Array, mean: Array) -> Array:
        return self.moments - mean + self.ridge * (multipliers - self.anchor)

    def hessian(self, mean: Array, cov: Array) -> Array:
        """Add the ridge to `cov`, and a jitter the size of its rounding error."""
        eps = float(jnp.finfo(cov.dtype).eps)
        floor = float(jnp.finfo(cov.dtype).tiny) ** 0.5
        jitter = 2 * len(mean) ** 0.5 * eps * jnp.diag(cov) + (eps * mean) ** 2 + floor
        return cov + jnp.diag(self.ridge + lax.stop_gradient(jitter))


def _small_expm1(x: Array) -> Array:
    """Sum the series, which takes half the time of XLA's `expm1` and so halves that of a solve."""
    total = jnp.ones_like(x)
    for k in range(_TERMS, 1, -1):
        total = 1 + total * x * (1 / k)
    return total * x


class LocalDual(NamedTuple):
    """The objective near given multipliers, in coordinates where its Hessian is the identity."""

    problem: _Problem
    probabilities: Array
    log_probabilities: Array
    mean: Array
    whitener: Array
    slope: Array

    def value_and_grad(self, step: Float[Array, " moment"]) -> tuple[Array, Array]:
        """Return the change of the objective over `step`, and the gradient there.

        The change is summed with `expm1`, so that a line search sees a decrease far below the rounding error
        of the objective itself. It is infinite for a step that would overflow.
        """
        features, ridge = self.problem.features, self.problem.ridge
        change = dot(step, self.whitener)
        tilt = dot(self.mean, change) - features.energy(change)
        logits = self.log_probabilities + tilt
        grown = jnp.exp(jnp.minimum(logits, _MAX_GROWTH)) - self.probabilities
        gain = jnp.where(jnp.abs(tilt) < _SMALL, self.probabilities * _small_expm1(tilt), grown)
        total = jnp.sum(gain)
        value = jnp.log1p(total) + dot(self.slope, step) + dot(ridge * change, change) / 2
        drift = (features.average(gain) - total * self.mean) / (1 + total)
        sound = jnp.isfinite(value) & (jnp.log1p(total) < _MAX_GROWTH - 1)
        return jnp.where(sound, value, jnp.inf), self.slope + dot(self.whitener, ridge * change - drift)

    def line_search(self, active: Bool[Array, ""]) -> Float[Array, ""]:
        """Halve the Newton step until it descends enough; return zero if none does, or if not `active`."""
        decrement = dot(self.slope, self.slope)

        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length, _, count = state
            value, _ = self.value_and_grad(-length * self.slope)
            found = value < -_SUFFICIENT * length * decrement
            return jnp.where(found, length, length / 2), found, count + 1

        length, found, _ = lax.while_loop(
            lambda state: active & ~state[1] & (state[2] < _MAX_HALVINGS),
            halve,
            (jnp.minimum(1, _MAX_STEP * lax.rsqrt(decrement)), jnp.asarray(False), jnp.int32(0)),
        )
        return jnp.where(found, length, 0)


class AbstractDualSolver(eqx.Module):
    """A way to descend on the dual.

    Attributes:
        max_steps: The bound on the iterations of one solve.
        tolerance: The residual at which to stop; `None` means 1e-9 in float64 and 2e-4 in float32.
    """

    max_steps: eqx.AbstractVar[int]
    tolerance: eqx.AbstractVar[float | None]

    def __check_init__(self) -> None:
        if self.max_steps < 1:
            raise ValueError(f"`max_steps` is {self.max_steps}; use 1 or more.")
        if self.tolerance is not None and not self.tolerance > 0:
            raise ValueError(f"`tolerance` is {self.tolerance}; use a positive number, or None.")

    def tolerance_for(self, dtype: Any) -> float:
        """Return the tolerance, or its default for `dtype`."""
        return self.tolerance or _TOLERANCES[64 if jnp.finfo(dtype).bits == 64 else 32]

    @abc.abstractmethod
    def descend(
        self, local: LocalDual, length: Float[Array, ""], budget: Int[Array, ""]
    ) -> tuple[Float[Array, " moment"], Int[Array, ""]]:
        """Return a step that lowers `local`, and the iterations it took, from 1 to `budget`.

        The step `-length * local.slope` is known to descend. A `length` of zero asks for no work.
        """


class Newton(AbstractDualSolver):
    """Damped Newton's method: a new Hessian at every step (Boyd and Vandenberghe, Convex Optimization, 9.5)."""

    max_steps: int = eqx.field(default=100, static=True, kw_only=True)
    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)

    def descend(self, local: LocalDual, length: Array, budget: Array) -> tuple[Array, Array]:
        return -length * local.slope, jnp.int32(1)


class LBFGS(AbstractDualSolver):
    """jaxopt's L-BFGS (Liu and Nocedal, 1989), preconditioned by the Hessian at the warm start.

    The first step has a line search and the others have unit length. When one fails to descend, or the
    `history` is full, the solve restarts with a new preconditioner.
    """

    max_steps: int = eqx.field(default=200, static=True, kw_only=True)
    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    history: int = eqx.field(default=6, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.history < 1:
            raise ValueError(f"`history` is {self.history}; use 1 or more.")

    def descend(self, local: LocalDual, length: Array, budget: Array) -> tuple[Array, Array]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
            import jaxopt  # On first use, since the default filter does without it.

        # jaxopt's own line searches trace the objective several times over, and compile slowly.
        solver = jaxopt.LBFGS(
            local.value_and_grad,
            value_and_grad=True,
            stepsize=lambda iteration: jnp.where(iteration == 0, length, 1),
            linesearch="backtracking",
            history_size=self.history,
            use_gamma=False,
            implicit_diff=False,
            jit=False,
        )
        # Aim below the tolerance, because the next round measures the residual with another Hessian.
        goal = self.tolerance_for(length.dtype) / 2

        def iterate(carry: tuple) -> tuple:
            step, state, _, count = carry
            trial, new = solver.update(step, state)
            descends = (count == 0) | (new.value <= state.value + dot(_ARMIJO * state.grad, trial - step))
            # A damped first step shows that the preconditioner does not hold as far as the next would go.
            more = descends & (length == 1) & (new.error > goal) & (count + 1 < jnp.minimum(budget, self.history))
            return jnp.where(descends, trial, step), new, more, count + 1

        origin = jnp.zeros_like(local.slope)
        state = solver.init_state(origin)._replace(value=jnp.zeros_like(length), grad=local.slope)
        step, _, _, count = lax.while_loop(lambda carry: carry[2], iterate, (origin, state, length > 0, jnp.int32(0)))
        return step, count


def _localise(problem: _Problem, multipliers: Array) -> tuple[LocalDual, Array]:
    """Whiten the problem at `multipliers`, and measure the residual there."""
    probabilities, log_probabilities, _ = problem.density(multipliers)
    mean, cov = problem.features.mean_and_cov(probabilities)
    hessian = problem.hessian(mean, cov)
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    whitener = solve_triangular(lax.linalg.cholesky(hessian, symmetrize_input=False), identity, lower=True)
    factored = jnp.isfinite(whitener[-1, -1])
    whitener = jnp.where(factored, whitener, jnp.diag(lax.rsqrt(jnp.abs(jnp.diag(hessian)))))
    slope = dot(whitener, problem.gradient(multipliers, mean))
    residual = jnp.where(factored, jnp.linalg.norm(slope), jnp.inf)
    return LocalDual(problem, probabilities, log_probabilities, mean, whitener, slope), residual


def _minimise(solver: AbstractDualSolver, problem: _Problem, start: Array) -> tuple[Array, Array]:
    """Return the multipliers with the least residual that the solver met, and that residual."""
    tolerance = solver.tolerance_for(start.dtype)

    def one_round(state: tuple) -> tuple:
        multipliers, best, least, count, _ = state
        local, residual = _localise(problem, multipliers)
        best, least = jnp.where(residual < least, multipliers, best), jnp.fmin(residual, least)
        length = local.line_search((residual > tolerance) & (count < solver.max_steps))
        step, taken = solver.descend(local, length, solver.max_steps - count)
        return multipliers + dot(step, local.whitener), best, least, count + taken, length > 0

    unsolved = jnp.asarray(-_DEAD, start.dtype)
    state = (start, start, unsolved, jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda state: state[-1], one_round, state)[1:3]


def _minimise_in_turn(solver: AbstractDualSolver, problem: _Problem, start: Array) -> tuple[Array, Array]:
    """Minimise, but under `vmap` do not make every member repeat the iterations of the slowest."""
    leaves, structure = jax.tree.flatten((problem, start))
    # The constants are passed as arguments, since `sequential_vmap` fails if a reverse pass batches one that it holds.
    jaxpr, constants, _ = trace(lambda flat: _minimise(solver, *structure.unflatten(flat)), leaves)
    multipliers, residual = jax.custom_batching.sequential_vmap(functools.partial(run, jaxpr))(constants, *leaves)
    return multipliers, residual


@jax.custom_jvp
def _implicit(problem: _Problem, multipliers: Array, residual: Array) -> Array:
    return multipliers


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the optimality condition. Multipliers that are far from meeting it are held constant."""
    problem, _, residual = primals
    multipliers = _implicit(*primals)
    near = residual < 1

    def gradient(problem: _Problem) -> tuple[Array, Array]:
        probabilities = problem.density(multipliers)[0]
        return problem.gradient(multipliers, problem.features.average(probabilities)), probabilities

    _, push, probabilities = jax.jvp(gradient, (problem,), (tangents[0],), has_aux=True)
    hessian = problem.hessian(*problem.features.mean_and_cov(probabilities))
    factor = jnp.linalg.cholesky(jnp.where(near, hessian, jnp.eye(len(push), dtype=push.dtype)))
    tangent = -cho_solve((factor, True), jnp.where(near, push, 0))
    return multipliers, tangent


def differentiable_solution(
    features: AbstractFeatures, log_weights: Array, moments: Array, multipliers: Array, residual: Array
) -> tuple[Float[Array, " moment"], Float[Array, ""]]:
    """Give multipliers that were solved for elsewhere their derivative, and return the log-normaliser too."""
    problem = _Problem(features, log_weights, moments, jnp.zeros_like(residual), jnp.zeros_like(moments))
    multipliers = _implicit(problem, multipliers, residual)
    return multipliers, problem.density(multipliers)[2]


def solve_dual(
    features: Float[Array, "node moment"] | AbstractFeatures,
    log_weights: Float[Array, " node"],
    moments: Float[Array, " moment"],
    start: Float[Array, " moment"],
    *,
    solver: AbstractDualSolver,
    ridge: Float[ArrayLike, "*#moment"] = 0.0,
    anchor: Float[Array, " moment"] | None = None,
    in_turn: bool = False,
) -> DualSolution:
    """Find the multipliers of the max-entropy density with the given moments on a quadrature rule.

    Args:
        features: The basis at the nodes.
        log_weights: The rule's weights times the reference measure; hugely negative or `-inf` for no weight.
        moments: The averages that the features should have.
        start: The warm start. It comes back unchanged if it already meets the tolerance.
        solver: How to descend.
        ridge: The strength of the pull toward `anchor`.
        anchor: Zero by default.
        in_turn: Whether a CPU solves the members of a batch one after another, which pays if a few take far longer.

    Returns:
        The solution, differentiable to any order. After a failure `converged` is false and the rest
        describes the best iterate. Input that is not finite is read as zero and counts as a failure.
    """
    dtype = moments.dtype
    features = features if isinstance(features, AbstractFeatures) else Table(jnp.asarray(features, dtype))
    anchor = jnp.zeros_like(moments) if anchor is None else anchor
    log_weights = jnp.where(log_weights < _DEAD, _DEAD, log_weights)
    problem = _Problem(features, log_weights, moments, jnp.asarray(ridge, dtype), anchor)
    finite = jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(problem)))
    problem, start = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), (problem, start))
    minimise = _minimise_in_turn if in_turn and jax.default_backend() == "cpu" else _minimise
    multipliers, residual = minimise(solver, *lax.stop_gradient((problem, start)))
    residual = jnp.where(finite, residual, -_DEAD)
    multipliers = _implicit(problem, multipliers, residual)
    probabilities, _, log_normaliser = problem.density(multipliers)
    fitted = problem.features.average(probabilities)
    converged = residual <= solver.tolerance_for(dtype)
    return DualSolution(multipliers, log_normaliser, probabilities, fitted, residual, converged)
