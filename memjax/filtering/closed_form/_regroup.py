"""The end of a substep: from the survivors and the inflows of every sheet back to its parts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from memjax._linalg import TINY, dot, ramp, root
from memjax._trees import grouped, select, take, ungrouped
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass, normalise, pool
from memjax.filtering._repair import floored
from memjax.filtering.closed_form._attempt import Attempt
from memjax.filtering.closed_form._flow import RELATIVE
from memjax.filtering.closed_form._foresight import foresee
from memjax.filtering.closed_form._jumps import Substep, pieces_of
from memjax.filtering.closed_form._layout import Layout, gathered, members
from memjax.filtering.closed_form._reduction import GENTLE, SHARP, Choice, Shares, bridged_gaps, merge_all, pair_up
from memjax.filtering.closed_form._slices import UNSPLIT, Cut, slice_up

_EMPTY = 1e-12  # a lighter part is dropped
_SPLIT = 0.8  # the share of a part's variance that is split; the rest keeps the slices' sum smooth
_BENT = 0.03  # the bend, in deviations, from which that holds in full


def regroup(substep: Substep, attempt: Attempt, accepted: Bool[Array, ""]) -> tuple[Mass, Scalar]:
    """Reduce the pieces of each sheet to its parts. Also give how much of the belief's shape the substep lost."""
    model, layout, (pieces, bend, *_) = substep.model, substep.layout, attempt.outcome
    width, slots, old = layout.labels.width, pieces_of(layout)[1], take(pieces, slice(len(layout.slots)))
    bent = jax.lax.stop_gradient(dot(old.weight, jnp.minimum(bend.size, 1)))
    splits = width > UNSPLIT and (model.bends_anywhere or bool(layout.walls))
    if len(slots) == len(layout.slots) and not splits:
        return old, bent

    shares = jax.vmap(normalise)(grouped(old.weight, width))[1]
    per_interval = model.interval / (substep.length + TINY**2)
    averaged = bend, jax.tree.map(lambda leaf: leaf * per_interval, attempt.motion)
    bend, motion = jax.tree.map(lambda leaf: jax.vmap(dot)(shares, grouped(leaf, width)), averaged)
    if splits and layout.guards and model.jumps_bend:
        sheets = emptied(jax.vmap(pool)(grouped(old, width)))
        whole = Layout.of(model.modes, layout.labels.with_width(1))
        bend = jax.tree.map(jnp.add, bend, foresee(model, whole, substep.t + substep.length, sheets, motion))
    split = _SPLIT * ramp(root(bend.size), RELATIVE, _BENT) * float(splits)
    trickles = bool(layout.rates) or any(edge.diffusive for edge in layout.edges)

    def reduced() -> tuple[Mass, Scalar]:
        sheets = gathered(emptied(pieces), members(slots, layout.labels.distinct))
        # Where mass comes and goes, the slices do not simply move with the flow.
        cuts = Cut(bend.across, split, None if layout.landings else motion.noise, substep.fading + 0 * split)
        parts, lost = _reduce(sheets, width, cuts, GENTLE if trickles else SHARP)
        return ungrouped(parts), bent + lost

    unchanged = (attempt.outcome.exposed == 0) & (jnp.max(split) == 0)
    return jax.lax.cond(~accepted | unchanged, lambda: (old, bent), reduced)


def forget_jumps(layout: Layout, parts: Mass) -> tuple[Mass, Scalar]:
    """Merge the outcomes of the last interval, to free their parts for those of the next. Also give what that loses."""
    labels = layout.labels
    settled = [(mode, label.settled()) for mode, label in labels.flat]
    homes = list(dict.fromkeys(settled))
    if len(homes) == len(labels.distinct):
        return parts, jnp.zeros((), parts.weight.dtype)
    sheets = gathered(parts, members(settled, homes))
    zeros = 0 * sheets.weight[:, 0]
    merged, lost = _reduce(sheets, labels.width, Cut(0 * sheets.cov[:, 0], zeros, None, zeros + 1), GENTLE)
    places = np.array([homes.index(key) if key in homes else len(homes) for key in labels.distinct])
    return tidied(ungrouped(jax.tree.map(lambda leaf: leaf[:, 0], gathered(merged, places[:, None])))), lost


def _reduce(sheets: Mass, width: int, cuts: Cut, choice: Choice) -> tuple[Mass, Scalar]:
    """Reduce the pieces of each sheet to `width` parts, and measure the gaps that this bridged."""

    def reduce(pieces: Mass, cut: Cut) -> tuple[Mass, Shares]:
        if width > UNSPLIT:
            return slice_up(pieces, width, cut)
        return merge_all(pieces) if width == 1 else pair_up(pieces, choice)

    parts, sources = jax.vmap(reduce)(sheets, cuts)
    return parts, jnp.sum(jax.vmap(bridged_gaps)(*jax.lax.stop_gradient((sheets, parts, sources))))


def emptied(pieces: Mass) -> Mass:
    """Make each empty piece a weightless copy of the heaviest, which is harmless."""
    blank = jax.lax.stop_gradient(take(pieces, jnp.argmax(pieces.weight)))
    return jax.vmap(lambda piece: select(piece.weight < _EMPTY, blank._replace(weight=0 * blank.weight), piece))(pieces)


def tidied(parts: Mass) -> Mass:
    """Drop the empty parts, and keep every covariance positive."""
    return jax.vmap(floored)(emptied(parts))
