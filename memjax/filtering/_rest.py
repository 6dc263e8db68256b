"""Mass at rest on a guard, whose hops are too many to follow.

Let `g` be the acceleration toward the guard, `q` the rate at which noise adds variance to the speed, `c` the
restitution and `F_k` the flux of the impact speed's `k`-th power. Over many hops Dynkin's equations for
`v`, `v^3` and `h v` balance, so with `V = E[v^2]`

    (1 + c) F_1 = g,    (1 + c^3) F_3 = 3 g V,    E[h] = V / g.

Impact speeds are close to a gamma law of shape 2, for which `F_1 F_3 = 4 F_2^2 / 3`. The energy is `3 V / 2`, so

    3 dV/dt = q - (1 - c^2) F_2 = q - 3 g (1 - c^2) sqrt(V) / (2 sqrt((1 + c) (1 + c^3))).
"""

import jax.numpy as jnp

from memjax._linalg import TINY, root
from memjax.filtering._dynamics import Scalar


def damping(restitution: Scalar) -> Scalar:
    """Give the rate at which impacts lower `sqrt(V)`, per unit of `g`."""
    return (1 - restitution**2) / (4 * jnp.sqrt((1 + restitution) * (1 + restitution**3)))


def balanced(square: Scalar, slowing: Scalar, agitation: Scalar) -> Scalar:
    """Take one backward Euler step in `sqrt(V)`. It is right in the steady state, and with no noise it reaches zero.

    Impacts alone would lower `sqrt(V)` by `slowing`, and noise adds the variance `agitation` to the speed.
    """
    left, fed = root(square) - slowing, 2 * agitation / 3
    total = jnp.abs(left) + root(left**2 + fed)
    return (jnp.where(left > 0, total, fed / (total + TINY)) / 2) ** 2
