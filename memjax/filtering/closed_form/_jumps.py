"""The jumps of one substep: what each part loses, and where that mass is when the substep ends.

What leaves a part becomes two packets, which are reset and flown to the end. On that flight they may take one more
spontaneous jump. Whatever else they would meet is an error, for the step controller.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, diagonal, dot, outer, root
from memjax._trees import concatenate, grouped, take, ungrouped
from memjax.compiling._dependence import Shape
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass, normalise, pool
from memjax.filtering.closed_form._choice import choose, share_guards
from memjax.filtering.closed_form._contact import Settled, impact_of, settle
from memjax.filtering.closed_form._control import Errors, combined
from memjax.filtering.closed_form._flow import Flow, Motion, fly
from memjax.filtering.closed_form._flux import Packets, conserving, guard_packets
from memjax.filtering.closed_form._layout import Layout, Slot, gathered, members
from memjax.filtering.closed_form._level import NOTHING, Level
from memjax.filtering.closed_form._listening import Listener, weigh_flux
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import Bend
from memjax.filtering.closed_form._profile import close, kinds_of
from memjax.filtering.closed_form._rates import expose
from memjax.filtering.closed_form._reflection import reflected
from memjax.filtering.closed_form._reset import Image, reset
from memjax.filtering.closed_form._sliding import Crossing, Slid, slide
from memjax.filtering.closed_form._survivors import Loss, divide, guard_loss


class Outcome(NamedTuple):
    """A substep's pieces of mass: the survivors of each part, and then what has landed."""

    pieces: Mass
    bend: Bend
    """Of each part's rates and resets."""
    jumps: Scalar
    resting: Scalar
    """The mass whose hops or switches were not followed."""
    astray: Scalar
    """The mass behind a guard that should have stopped it."""
    exposed: Scalar
    """The mass of the parts that could jump."""
    errors: Errors


class _Leaving(NamedTuple):
    """Some Gaussians, divided."""

    survivors: Mass
    weights: Float[Array, " landing"]
    packets: Packets
    levels: Level | None
    """The guard that each packet is on."""
    bend: Bend
    error: Float[Array, " part"]


def _generations(layout: Layout) -> list[Layout]:
    """Give the layout of the parts, and that of their packets if those can jump again."""
    if not layout.landings:
        return []
    packets = layout.landed.unguarded(2)
    return [layout, packets] if packets.landings else [layout]


def pieces_of(layout: Layout) -> tuple[np.ndarray, list[Slot]]:
    """Tell from which part each piece of an outcome comes, and where it belongs."""
    sources, slots, back = [np.arange(len(layout.slots))], [*layout.slots], layout.returns[0]
    # Each landing flies on as two packets.
    for each, copies in zip(_generations(layout), (1, 2), strict=False):
        sources.append(sources[-1][each.landings.source // copies])
        slots += each.landed.slots
    for edge, row in zip(back.edges, back.source, strict=True):
        slots.append(Slot(edge.target, layout.labels.after(layout.landed.slots[row // 2].label, edge[:2])))
    return np.concatenate([*sources, layout.landings.source[back.source // 2]]), slots


class Substep(NamedTuple):
    """A stretch of time, in which mass can jump."""

    model: Model
    layout: Layout
    t: Scalar
    length: Scalar
    left: Scalar
    """The time from its end to the next sample, in its own lengths."""
    listener: Listener | None
    fading: Scalar
    """One, unless this is a last substep that is much shorter than it could be."""

    def fly(self, layout: Layout, masses: Mass, ages: Float[Array, " row"], *, roughly: bool = False) -> Flow:
        """Fly Gaussians through the last share `ages` of the substep, within their walls."""
        flows = fly(self.model, layout.parts, self.t, self.length, masses, ages, roughly=roughly)
        return reflected(self.model, layout, self.t, self.length, flows, ages)

    def without_jumps(self, flows: Flow) -> Outcome:
        """Give the outcome far from every guard."""
        blanks = take(flows.end, np.zeros(len(pieces_of(self.layout)[0]) - len(self.layout.slots), int))
        pieces, zero = concatenate([flows.end, blanks._replace(weight=0 * blanks.weight)]), 0 * self.length
        return Outcome(pieces, jax.tree.map(jnp.zeros_like, flows.bend), zero, zero, zero, zero, Errors(*[zero] * 5))

    def with_jumps(self, flows: Flow, levels: Level | None) -> Outcome:
        """Give the outcome of the parts' flows. `levels` has their guards at both ends."""
        layout, *later = _generations(self.layout)
        first = self._divide(layout, flows, jnp.ones_like(flows.error), levels)
        image, flights = self._land(layout, first)
        error = combined(flows.start.weight, first.error) + combined(flights.end.weight, flights.error)
        misplaced = dot(first.weights, jax.vmap(_unevenness)(first.packets.mass, image))
        packets, further, jumps = flights.end, [], self._counted(layout, first.weights)
        for generation in later:
            second, last = self._jump_again(generation, flights, 1 - first.packets.times.ravel())
            error += combined(flights.end.weight, second.error) + combined(last.end.weight, last.error)
            packets, further, jumps = second.survivors, [last.end], jumps + self._counted(generation, second.weights)

        resting = astray = again = zero = 0 * jumps
        facing = None
        if layout.returns[0]:
            slid = self._slide(flows, first, packets, flights.end.weight)
            misplaced += dot(take(packets.weight, layout.returns[0].source), slid.error)
            packets, further, facing = slid.stayed, [*further, slid.returned], slid.facing
            resting = slid.returned.weight.sum()
            jumps += resting
        landed = jax.vmap(_pooled)(grouped(packets, 2), image.mass.weight)
        if layout.landed.guards:
            settled = self._settle(first, image, flights, landed, facing)
            again, rested, astray = (dot(landed.weight, shares) for shares in settled[1:])
            landed, resting = settled.mass, resting + rested

        shares = first.weights / (take(flows.start.weight, layout.landings.source) + TINY)
        sizes = shares * jnp.sum(image.bend * image.mass.weight, 1)
        sizes = gathered(sizes, members(layout.landings.source, range(len(layout.slots)))).sum(1)
        bend = first.bend._replace(size=first.bend.size + sizes)
        pieces, errors = concatenate([first.survivors, landed, *further]), Errors(error, zero, zero, misplaced, again)
        return Outcome(pieces, bend, jumps, resting, astray, flows.start.weight.sum(), errors)

    def _jump_again(self, layout: Layout, flights: Flow, ages: Array) -> tuple[_Leaving, Flow]:
        """Let packets take a spontaneous jump on their flights. That is rare enough for one packet of its own."""
        leaving = self._divide(layout, flights, ages, None)
        times, mass = leaving.packets
        one = jax.tree.map(lambda x: x[:, None], Packets(jnp.sum(times * mass.weight, 1), jax.vmap(pool)(mass)))
        return leaving, self._land(layout, leaving._replace(packets=one))[1]

    def _slide(self, flows: Flow, leaving: _Leaving, packets: Mass, weights: Array) -> Slid:
        """Lead back the `packets` that have switched, and had these `weights` when they did."""
        velocities = jnp.repeat(take(flows.motion.velocity.mean(1), self.layout.landings.source), 2, 0)
        times, mass, levels = ungrouped((*leaving.packets, leaving.levels))
        crossings = Crossing(mass.mean, levels.normal, velocities, jnp.where(weights > NOTHING**2, 1 - times, 0))
        return slide(self.model, self.layout, self.t + self.length, self.length, packets, crossings)

    def _settle(self, leaving: _Leaving, image: Image, flights: Flow, landed: Mass, facing: Array | None) -> Settled:
        """Hold what has `landed` to the guards of its new mode."""
        (model, layout, t, length, left, *_), impacts = self, None
        if leaving.levels is not None and layout.landings.each(lambda edge: edge.bounces).any():
            impacts = jax.vmap(impact_of)(*leaving.packets, image.mass, leaving.levels)
        motion = jax.vmap(_last_motion)(grouped(flights.motion, 2), leaving.packets)
        return settle(model, layout, t + length, length, left, landed, motion, impacts, facing)

    def _divide(self, layout: Layout, flows: Flow, ages: Array, levels: Level | None) -> _Leaving:
        """Divide Gaussians that flew through the last share `ages` of the substep."""
        guards, rates, outcomes, on_guards, same = layout.guards, layout.rates, [], None, None
        bend, error = jax.tree.map(jnp.zeros_like, flows.bend), jnp.zeros_like(ages)

        def cross(flow: Flow, levels: Level, switch: Array | None) -> tuple[tuple[Loss, Packets], Level]:
            first, last = take(levels, 0), take(levels, 1)
            closure = close(flow.start, first, kinds_of(guards), switch)
            packets, on_guard = guard_packets(flow, closure, first, last)
            loss = guard_loss(flow, closure, first, last)
            if closure.peclet is not None:
                packets = conserving(packets, flow, loss, on_guard)
            return (loss, packets), on_guard

        if levels is not None:
            if levels.condition is not None and layout.own_guards.shape[1] > 1:
                same, levels = share_guards(layout, flows.start, levels)
            undone = {edge[:2] for edge in layout.returns[1].edges}
            switches = jnp.asarray(guards.each(lambda edge: edge[:2] in undone)) if undone else None
            outcome, on_guards = jax.vmap(cross)(take(flows, guards.source), levels, switches)
            outcomes.append(outcome)
        if rates:
            own, lengths = take((flows, self.length * ages), rates.source)
            found = expose(
                self.model, rates, self.t + self.length - lengths, lengths, own, final=layout is not self.layout
            )
            side = jax.tree.map(lambda leaf: jnp.zeros(len(rates), leaf.dtype), outcomes[0][0].side if guards else None)
            outcomes.append((found.loss._replace(side=side), found.packets))
            sums = gathered((found.bend, found.error, found.loss.hazard), members(rates.source, range(len(ages))))
            bend, error, expected = jax.tree.map(lambda leaf: leaf.sum(1), sums)
            error += expected**3 / 6  # the chance of a third jump
        losses, packets = concatenate(outcomes)
        if layout.own_guards.shape[1] < 2:
            losses = losses._replace(side=None)
        division = jax.vmap(divide)(flows.end, gathered(losses, layout.exits))
        if layout.own_guards.shape[1] > 1 or (guards and layout.walls):
            hazards = gathered(losses.hazard[: len(guards)], layout.own_guards)
            contested = functools.partial(_contested, diffusive=losses.side is not None)
            error += jax.vmap(contested)(hazards, same, flows.reflected)

        places = np.argsort(layout.exits.ravel(), kind="stable")[layout.origins]
        (shares, shifts), (times, mass) = take(ungrouped(division[1:]), places), take(packets, layout.origins)
        times = 1 - take(ages, layout.landings.source)[:, None] * (1 - times)
        if on_guards is not None:
            if on_guards.condition is not None:
                chosen, mass = choose(layout, packets.mass, on_guards, same)
                shares *= chosen
            on_guards = take(on_guards, np.minimum(layout.origins, len(guards) - 1))
        if layout.exits.shape[1] > 1:
            mass = mass._replace(mean=mass.mean + shifts[:, None])
        if self.listener is not None:
            shares, mass = weigh_flux(layout, self.listener, self.t + self.length * times, shares, mass)
        weights = take(flows.end.weight, layout.landings.source) * shares
        return _Leaving(division.survivors, weights, Packets(times, mass), on_guards, bend, error)

    def _land(self, layout: Layout, leaving: _Leaving) -> tuple[Image, Flow]:
        """Reset the packets, and fly them to the end of the substep."""
        times, packets = leaving.packets
        image = reset(
            self.model,
            layout.landings,
            self.t + self.length * times,
            packets,
            roughly=self.model.shape("reset") < Shape.STEPPED,
        )
        landed = ungrouped(image.mass._replace(weight=leaving.weights[:, None] * packets.weight))
        # A packet with no mass has no say in the step, so it stays where it is.
        ages = jnp.where(landed.weight > NOTHING**2, 1 - times.ravel(), 0)
        return image, self.fly(layout.landed.unguarded(times.shape[1]), landed, ages, roughly=True)

    def _counted(self, layout: Layout, weights: Float[Array, " landing"]) -> Scalar:
        counted = layout.landings.each(lambda edge: not edge.passes and layout.place_among_observed(edge) < 0)
        return jnp.sum(jnp.where(counted, weights, 0))


def _pooled(packets: Mass, shares: Float[Array, " 2"]) -> Mass:
    """Merge the packets of one landing, whose moments must stay sound however light they are."""
    weight = packets.weight.sum()
    shares = (packets.weight + NOTHING**2 * shares) / (weight + NOTHING**2)
    return pool(packets._replace(weight=shares))._replace(weight=weight)


def _last_motion(motion: Motion, packets: Packets) -> Motion:
    """Average the motion of two packets at the end of their flights, per substep."""
    ages = 1 - packets.times
    shares = normalise(jnp.where(ages > 0, packets.mass.weight, 0))[1] / jnp.where(ages > 0, ages, 1)
    return jax.tree.map(lambda leaf: dot(shares, leaf[:, 1]), motion)


def _unevenness(packets: Mass, image: Image) -> Scalar:
    """Measure how much a reset bends between the two times of a flux, which two packets cannot follow."""
    missed = dot(image.slope[1] - image.slope[0], packets.mean[1] - packets.mean[0]) * packets.weight.prod()
    variances = diagonal(pool(image.mass).cov) + diagonal(pool(packets).cov)
    return jnp.max(missed**2 / (missed**2 + jnp.abs(variances) + TINY))


def _contested(
    hazards: Float[Array, " guard"], same: Array | None, reflected: Scalar | None, *, diffusive: bool
) -> Scalar:
    """Give the share that two guards both claim, or a guard and a wall. Only shorter substeps tell which is first."""
    lost = -jnp.expm1(-hazards)
    both = jnp.sum(jnp.triu(outer(lost, lost) * (1 if same is None else 1 - same), 1))
    # Where noise crosses them, a guard also shapes the flux through another, even one that takes little. With this
    # factor, the density of the time of either exit is right to 5 %.
    if diffusive:
        both += 0.5 * root(root(both) * lost.sum())
    return both if reflected is None else both + reflected * -jnp.expm1(-hazards.sum())
