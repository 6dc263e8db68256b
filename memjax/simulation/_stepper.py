"""One step of a sample path within a mode.

The step flies along a smooth curve and stops at the first event on it: an impact, the touch of a diffusive guard, or
a spontaneous jump. A guard that was reached at the same instant is met by the next step, after no time. Hops too short
to follow give way to steps in contact with the guard, and switches too fast to follow to short steps across it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from memjax._trees import select
from memjax.compiling._dependence import depends
from memjax.model._guards import AbstractGuard, At, Rate
from memjax.model._hybrid import Mode
from memjax.simulation._contact import chatter_step, reflect, same_guard, ways_back
from memjax.simulation._crossings import NEVER, GuardDerivatives, bridge_root, first_root, guard_derivatives, project
from memjax.simulation._draws import Draws
from memjax.simulation._faults import Fault
from memjax.simulation._parabola import Cubic, ParabolaStep, rates
from memjax.simulation._state import PathState
from memjax.simulation._step_size import TRIAL_DEVIATIONS, PathStepControl, growth, time_out_of_reach

# The shortest step, as a fraction of the interval. It steps over a discontinuity of the drift.
_SHORTEST_STEP = 2.0**-21
# How far behind a guard a reset may land, relative to the distance travelled in the interval.
_LANDING_SLACK = 1e-3
# A rebound counts as rest below this multiple of the speed that the pull adds in a step, whose fall is 1.
_RESTING_REBOUND = 1.5
# A reset leaves the state on its guard if the level stays within this many of its rounding errors.
_CONTACT_ROUNDINGS = 4
# Half of the steps across a switch, at random, are shorter by the golden ratio. So paths do not chatter in step with
# each other, and the share of them in a mode is its share of the time.
_DETUNING = (5**0.5 - 1) / 2


class _Standing(NamedTuple):
    """How a step stands to one guard."""

    near: GuardDerivatives
    """At the start. For a guard with a condition, as seen from the side that the state is on."""
    behind: Bool[Array, ""]
    """Whether the state starts behind the guard: a condition let it pass, or a new input has moved the guard."""
    held: Bool[Array, ""]
    """Whether the step is in contact with the guard."""
    earlier: dict[int, Bool[Array, ""]]
    """Whether each earlier jump is on the same guard, and so has the first claim."""
    chatter: Float[Array, ""]
    """The step across the guard if its jump chatters, and otherwise infinity."""
    blind: Bool[Array, ""]
    """Whether this is such a step. It meets the guard only at its end."""


class ModeStepper(NamedTuple):
    """Takes the steps of one mode, in the interval that starts at `t0` from `x0`.

    A step gives the path after it, and which of the mode's jumps it took.
    """

    modes: Sequence[Mode]
    number: int
    control: PathStepControl
    t0: Float[Array, ""]
    x0: Float[Array, " n"]
    u: Any

    @property
    def mode(self) -> Mode:
        return self.modes[self.number]

    @property
    def guards(self) -> dict[int, AbstractGuard]:
        """The guards, with or without a condition, by the place of their jump."""
        triggers = enumerate(jump.trigger for jump in self.mode.jumps)
        return {j: trigger for j, trigger in triggers if isinstance(trigger, AbstractGuard)}

    def places(self, kind: type) -> list[int]:
        """List the places of the jumps with one kind of trigger."""
        return [j for j, jump in enumerate(self.mode.jumps) if isinstance(jump.trigger, kind)]

    def bounces(self, j: int) -> bool:
        """Tell whether jump `j` is an impact that can repeat ever faster."""
        jump = self.mode.jumps[j]
        return not self.guards[j].diffusive and jump.reset is not None and jump.target(self.number) == self.number

    def reflects(self, j: int) -> bool:
        """Tell whether jump `j` is a reflecting wall."""
        return self.mode.jumps[j].reflects(self.number)

    def allowed(self, j: int, earlier: dict[int, Array], t: Array, x: Array) -> Array:
        """Tell whether jump `j` is the first on its guard whose condition holds."""
        free = [~(same & self.mode.jumps[k].allowed(t, x, self.u)) for k, same in earlier.items()]
        return functools.reduce(jnp.logical_and, free, self.mode.jumps[j].allowed(t, x, self.u))

    def moves(self, j: int) -> bool:
        """Tell whether the guard of jump `j` depends on the time."""
        return depends(lambda t: self.guards[j].level(t, self.x0, self.u), self.t0)

    def varies(self) -> bool:
        """Tell whether anything that a step must follow depends on the time."""
        mode, x, u = self.mode, self.x0, self.u

        def parts(t: Array) -> Any:
            conditions = [jump.allowed(t, x, u) for jump in mode.jumps]
            return mode.velocity(t, x, u), mode.loading(t, x, u), rates(mode, t, x, u), conditions

        return depends(parts, self.t0) or any(map(self.moves, self.guards))

    def demand(self) -> dict[str, int]:
        """Count the random numbers that a step needs for each purpose."""
        wieners = jax.eval_shape(lambda: self.mode.loading(self.t0, self.x0, self.u)).shape[1]
        demand = {"flight": 2 * wieners, "stop": wieners}
        demand |= {f"reset {j}": jump.noise_size for j, jump in enumerate(self.mode.jumps)}
        demand |= {f"bridge {j}": 3 for j, guard in self.guards.items() if guard.diffusive}
        return demand | {"chance": 2 if self.places(Rate) else 0}

    def flags(self, fired: dict[int, Array]) -> Bool[Array, " jump"]:
        """Lay out which jumps were taken, in the same shape for every mode."""
        return jnp.array([fired.get(j, False) for j in range(max(len(mode.jumps) for mode in self.modes))], bool)

    def scheduled(self, path: PathState, words: Array, t: Array, place: Array) -> tuple[PathState, Array]:
        """Take the jump at a known time that has this `place`, if any has."""
        fires = {j: place == j for j in self.places(At)}
        return self.land(fires, path, t, Draws(words, self.demand(), path.x.dtype)), self.flags(fires)

    def step(self, path: PathState, words: Array, until: Array) -> tuple[PathState, Array]:
        """Try one step that leaves the time `until` or more. If its error is too large, only `path.step` changes."""
        mode, control, u = self.mode, self.control, self.u
        t, draws = self.t0 + (control.span - path.left), Draws(words, self.demand(), path.x.dtype)
        nears = {j: guard_derivatives(mode, guard, t, path.x, u) for j, guard in self.guards.items()}
        standings = {j: self.standing(j, nears, t, path.x) for j in nears}
        intensities = rates(mode, t, path.x, u)
        shortest = _SHORTEST_STEP * control.span
        h = jnp.minimum(jnp.fmax(self.limit(path.step, standings, intensities, draws), shortest), path.left - until)

        trial = ParabolaStep(mode, t, u, h, TRIAL_DEVIATIONS * draws.sign("flight").reshape(2, -1))
        error = control.error(trial, path.x, path.travel)
        flight = trial._replace(noise=draws.normal("flight").reshape(2, -1))
        moved, taken, fired = self.fly(path, flight, standings, error > 1, h >= path.left - until, draws)
        moved = moved._replace(left=jnp.where(taken >= path.left - until, until, path.left - taken))
        finite, forced = jnp.all(jnp.isfinite(moved.x)), h <= shortest
        accepted = finite & ((error <= 1) | forced)
        after = select(accepted, moved, path)

        factor = growth(jnp.where(finite, error, jnp.inf))
        step = jnp.where(factor >= 1, jnp.maximum(path.step, factor * h), factor * h)
        for rate in intensities:
            after = after.requiring(rate >= 0, Fault.RATE)
        return after._replace(step=step).requiring(finite | ~forced, Fault.NOT_FINITE), self.flags(fired) & accepted

    def standing(self, j: int, nears: dict[int, GuardDerivatives], t: Array, x: Array) -> _Standing:
        """Look at the guard of jump `j` from the start of a step."""
        jumps, near, behind = self.mode.jumps, nears[j], nears[j].behind
        rivals = [k for k in nears if k < j and (jumps[k].when is not None or jumps[j].when is not None)]
        earlier = {k: same_guard(nears[k], near) for k in rivals}
        held = self.control.held(near) & self.bounces(j) & self.allowed(j, earlier, t, x)
        chatter = chatter_step(self.modes, self.number, jumps[j], t, x, self.u, self.control)
        blind = jnp.isfinite(chatter) & ~behind & ((time_out_of_reach(near) <= chatter) | self.control.imminent(near))
        if jumps[j].when is not None:
            near, held = near.mirrored(behind), held & ~behind
        return _Standing(near, behind, held, earlier, chatter, blind)

    def limit(self, step: Array, standings: dict[int, _Standing], rates: list[Array], draws: Draws) -> Array:
        """Shorten a step for what depends on the time, and for the guards nearby."""
        step = jnp.minimum(step, self.control.longest(varies=self.varies()))
        for j, standing in standings.items():
            if not self.guards[j].diffusive:
                step = jnp.fmin(step, self.control.impact_limit(standing.near, standing.held))
            across = jnp.where(draws.sign("stop")[0] > 0, standing.chatter, _DETUNING * standing.chatter)
            approach = jnp.maximum(time_out_of_reach(standing.near), standing.chatter)
            step = jnp.fmin(step, jnp.where(standing.blind, across, approach))
        if diffusive := {j: standing.near for j, standing in standings.items() if self.guards[j].diffusive}:
            rate = sum(rates[1:], rates[0]) if rates else None
            step = jnp.fmin(step, self.control.bridge_limit([*diffusive.values()], rate))
        for j in filter(self.reflects, diffusive):
            others = [near for k, near in diffusive.items() if k != j]
            step = jnp.fmin(step, self.control.wall_limit(diffusive[j], others))
        return step

    def fly(
        self,
        path: PathState,
        flight: ParabolaStep,
        standings: dict[int, _Standing],
        rough: Array,
        cut: Array,
        draws: Draws,
    ) -> tuple[PathState, Array, dict[int, Array]]:
        """Follow a flight to its end or its first event, and make the jump. Also give the time taken.

        A `rough` flight is accepted only as the shortest step, across a discontinuity. One that is `cut` short by a
        sample leaves a chattering switch to the next, so that the sample finds each mode as often as it is in use.
        """
        curve, hazard = flight.solve(path.x)
        leaps = {j: (rough & self.moves(j)) | each.blind for j, each in standings.items()}
        crossings = {j: self.crossing(j, flight, curve, each, leaps[j], draws) for j, each in standings.items()}
        bounds = {j: self.mode.jumps[j].when is None for j in standings}
        times = {j: jnp.where(standings[j].blind & cut & bounds[j], NEVER, time) for j, (time, _) in crossings.items()}
        if spontaneous := self.places(Rate):
            times |= dict(zip(spontaneous, self.chances(flight, curve, hazard, draws), strict=True))
        s, event = jnp.ones_like(flight.h), jnp.int32(-1)
        for j, time in reversed(times.items()):
            s, event = jnp.minimum(s, time), jnp.where(time <= s, j, event)

        t, x = flight.t + s * flight.h, flight.stop(curve, s, draws.normal("stop"))
        solid = {j: self.solid(j, t, x, standings[j], passed <= s) for j, (_, passed) in crossings.items()}
        for j in filter(self.reflects, standings):
            near, uniform = standings[j].near, draws.uniform(f"bridge {j}")[0]
            pushed = reflect(self.mode, self.guards[j], t, x, self.u, near, s * flight.h, uniform)
            x = jnp.where(solid[j] & self.allowed(j, standings[j].earlier, t, x), pushed, x)
        overrun = {j: leaps[j] | (each.behind & bounds[j]) for j, each in standings.items()}
        travel = jnp.maximum(path.travel, jnp.abs(x - self.x0))
        path = path._replace(x=self.confine(t, x, event, solid, overrun), travel=travel)
        struck = {}
        for j in filter(self.bounces, standings):
            near, held = standings[j].near, standings[j].held
            touching = held & solid[j] & (self.guards[j].level(t, x, self.u) <= near.rounding)
            path, struck[j] = self.press(j, path, t, flight.h, near, touching, draws.normal(f"reset {j}"))
        fires = {j: event == j for j in sorted(times)}
        for j in struck:  # The noise added at the stop may have turned the path away.
            fires[j] &= guard_derivatives(self.mode, self.guards[j], t, path.x, self.u).speed <= 0
        loose = jnp.asarray(False)
        for j, each in standings.items():
            beside = each.blind | (jnp.isfinite(each.chatter) & each.behind & bounds[j])
            loose, path = loose | beside, path._replace(blurred=path.blurred | (beside & fires[j]))
        landed = self.land(fires, path, t, draws, loose)
        return landed, s * flight.h, {j: fires[j] | struck.get(j, False) for j in fires}

    def crossing(
        self, j: int, flight: ParabolaStep, curve: Cubic, standing: _Standing, leaps: Array, draws: Draws
    ) -> tuple[Array, Array]:
        """Give the fractions of the flight at which it takes jump `j`, and at which it first passes through its guard.

        A guard that `leaps` past the state is met at the end of the flight.
        """
        guard, jump, (near, behind, held, earlier, *_) = self.guards[j], self.mode.jumps[j], standing
        never = jnp.full_like(flight.h, NEVER)
        if self.reflects(j):
            return never, never
        level = flight.level(guard, curve)
        overtaken = jnp.where(~behind & (level.at(1.0) < 0), 1, never)
        level = level._replace(start=jnp.where(behind, level.start, jnp.maximum(level.start, 0)))
        if guard.diffusive:
            end = guard_derivatives(self.mode, guard, flight.t + flight.h, curve.at(1.0), self.u)
            variance = flight.h * jnp.sqrt(near.level_noise) * jnp.sqrt(end.level_noise)
            # Noise that brings a state up to the guard from behind also takes it across and back at once.
            ends = jnp.abs(level.start), end.mirrored(behind).level
            names = {k: f"bridge {k}" for k in (*earlier, j) if self.guards[k].diffusive}
            bridges = {k: (draws.normal(name)[2], draws.uniform(name)) for k, name in names.items()}
            bridge = bridges.pop(j)
            for k in reversed(bridges):  # Jumps on one guard must see one path.
                bridge = select(earlier[k], bridges[k], bridge)
            roots = [bridge_root(*ends, variance, *bridge)]
            roots = [jnp.where(behind & (variance <= 0), NEVER, roots[0])]
        else:
            roots = [first_root(level, near.rounding)]
            if jump.when is not None:
                roots.append(first_root(level, near.rounding, again=True))
        roots = [jnp.where(held, NEVER, jnp.where(leaps, overtaken, root)) for root in roots]

        def allowed(root: Array) -> Array:
            s = jnp.minimum(root, 1)
            t = flight.t + s * flight.h
            return self.allowed(j, earlier, t, project(self.mode, guard, t, curve.at(s), self.u))

        taken = [jnp.where(allowed(root), root, NEVER) for root in roots] if jump.when is not None or earlier else roots
        if jump.when is None:
            return jnp.where(behind & ~held, 0, taken[0]), never
        return functools.reduce(jnp.minimum, taken), jnp.where(taken[0] < NEVER, NEVER, roots[0])

    def solid(self, j: int, t: Array, x: Array, standing: _Standing, passed: Array) -> Array:
        """Tell whether the guard of jump `j` keeps out a step that stops at `x`."""
        jump = self.mode.jumps[j]
        return jnp.asarray(True) if jump.when is None else ~standing.behind & ~passed & jump.allowed(t, x, self.u)

    def chances(self, flight: ParabolaStep, curve: Cubic, hazard: Cubic, draws: Draws) -> list[Array]:
        """Give the fraction of the flight at which each spontaneous jump comes; at most one does."""
        wait, pick = draws.uniform("chance")
        s = first_root(Cubic(-jnp.log(wait), -hazard.change, -hazard.first, -hazard.last), jnp.zeros_like(wait))
        within = jnp.minimum(s, 1)
        shares = rates(self.mode, flight.t + within * flight.h, curve.at(within), self.u)
        totals = jnp.cumsum(jnp.maximum(jnp.stack(shares), 0))
        chosen = jnp.sum(totals <= pick * totals[-1])
        return [jnp.where(chosen == k, s, NEVER) for k in range(len(shares))]

    def confine(self, t: Array, x: Array, event: Array, solid: dict[int, Array], overrun: dict[int, Array]) -> Array:
        """Put the state on the guard that it has reached, and on any solid one that it has slipped behind.

        A guard that has `overrun` the state and leads to another mode leaves it where it is.
        """
        # In a corner, moving onto one guard can push the state behind another.
        for _ in range(1 if len(solid) < 2 else 2):
            for j, guard in self.guards.items():
                moves = (event == j) | (solid[j] & (guard.level(t, x, self.u) < 0))
                if self.mode.jumps[j].target(self.number) != self.number:
                    moves &= ~overrun[j]
                x = jnp.where(moves, project(self.mode, guard, t, x, self.u), x)
        return x

    def press(
        self, j: int, path: PathState, t: Array, h: Array, near: GuardDerivatives, touching: Array, noise: Array
    ) -> tuple[PathState, Array]:
        """End a step in contact with a guard, with one impact for all those that the step skipped.

        If the rebound is no more than the step's own fall, only the part of the reset that stops the fall is
        applied. That is the limit of ever shorter hops, and it is not counted as a jump.
        """
        guard, x = self.guards[j], path.x
        landed = self.mode.jumps[j].land(t, x, self.u, noise)
        fall = -guard_derivatives(self.mode, guard, t, x, self.u).speed
        rebound = guard_derivatives(self.mode, guard, t, landed, self.u)
        strikes = touching & (fall > 0)
        stays = rebound.speed < -_RESTING_REBOUND * near.acceleration * h
        stays &= rebound.level <= _CONTACT_ROUNDINGS * rebound.rounding
        share = jnp.where(rebound.speed > 0, fall / (fall + rebound.speed), 1)
        lost = strikes & stays & self.control.wrongly_stopped(near, rebound.speed / fall, h)
        x, counted = jnp.where(strikes, jnp.where(stays, x + share * (landed - x), landed), x), strikes & ~stays
        path = path._replace(x=x, jumps=path.jumps + counted.astype(jnp.int32), blurred=path.blurred | strikes)
        return path.requiring(~lost, Fault.HOPS), counted

    def land(
        self, fires: dict[int, Array], path: PathState, t: Array, draws: Draws, loose: Array | bool = False
    ) -> PathState:
        """Apply the jump that `fires`, if one does, and check that it lands inside its target mode.

        A state that is `loose` beside a chattering switch may land behind a guard, and so may one that noise has taken
        to a mode that sends it straight back. The next step then takes that guard's jump, after no time.
        """
        by_noise = [fired for j, fired in fires.items() if j in self.guards and self.guards[j].diffusive]
        noisy = functools.reduce(jnp.logical_or, by_noise, False)
        after, arrived = path, {}
        for j, fired in fires.items():
            jump = self.mode.jumps[j]
            x, target = jump.land(t, path.x, self.u, draws.normal(f"reset {j}")), jump.target(self.number)
            after = select(fired, path._replace(x=x, mode=jnp.int32(target), jumps=path.jumps + 1), after)
            arrived[target] = fired | arrived.get(target, False)
        # One check for each target, not for each jump, keeps the program linear in the number of guards.
        for target, fired in arrived.items():
            after, inside = after.requiring(jnp.all(jnp.isfinite(after.x)), Fault.NOT_FINITE), True
            returning = [jump.trigger for jump in ways_back(self.modes, self.number, target)]
            for guard in self.modes[target].guards:
                near = guard_derivatives(self.modes[target], guard, t, after.x, self.u)
                slack = _LANDING_SLACK * jnp.sum(jnp.abs(near.normal) * path.travel)
                excused = loose | (noisy & any(guard is each for each in returning))
                inside &= (~near._replace(level=near.level + slack).behind | excused) & ~jnp.isnan(near.level)
            after = after.requiring(inside | ~fired, Fault.BEHIND)
        return after
