"""A choice of diffrax's solver and controller, which can be held without importing diffrax."""

import dataclasses
from typing import Any

import equinox as eqx

from memjax._arrays import eagerly


@dataclasses.dataclass(frozen=True, eq=False)
class Integrator:
    """A user's diffrax solver and controller, as a static value. They may hold functions and known arrays."""

    solver: Any = None
    controller: Any = None

    def __hash__(self) -> int:
        return hash((type(self.solver), type(self.controller)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Integrator):
            return False
        with eagerly():
            return bool(eqx.tree_equal((self.solver, self.controller), (other.solver, other.controller)))
