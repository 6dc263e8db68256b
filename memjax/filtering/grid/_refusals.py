"""The systems that the methods on a grid cannot follow."""

from collections.abc import Iterator
from typing import Any

from memjax.model._guards import AbstractGuard, At
from memjax.model._hybrid import Jump


def _jumps(modes: Any) -> Iterator[tuple[str, Jump, int]]:
    """Name each jump. What is malformed is passed over, since `check_system` has the right words for it."""
    for index, mode in enumerate(modes if isinstance(modes, list | tuple) else ()):
        jumps = getattr(mode, "jumps", ())
        for place, jump in enumerate(jumps if isinstance(jumps, list | tuple) else ()):
            if isinstance(jump, Jump):
                yield f"jump {place} in mode {index}", jump, index


def refuse_conditions_and_walls(modes: Any) -> None:
    """Refuse a guard that mass may pass, and one that reflects it. A grid ends at every guard, and loses mass there."""
    for name, jump, mode in _jumps(modes):
        if jump.when is not None or jump.reflects(mode):
            what = "reflecting wall" if jump.when is None else "condition, `when`,"
            raise ValueError(
                f"The methods on a grid cannot follow the {what} of {name}; "
                'use `method="auto"` with `order=2` and no `box`.'
            )


def refuse_diffusive_guards(modes: Any) -> None:
    """Refuse, for the moment ODE, a guard that noise crosses."""
    for name, jump, _ in _jumps(modes):
        if isinstance(jump.trigger, AbstractGuard) and jump.trigger.diffusive:
            raise ValueError(
                f"The guard of {name} is diffusive. The true density vanishes where noise crosses a guard, and "
                'the moment ODE\'s cannot, so its flux would be wrong; use `method="auto"` or `"grid"`.'
            )


def refuse_known_times(modes: Any) -> None:
    """Refuse, for the bare vector field, a jump at known times."""
    for name, jump, _ in _jumps(modes):
        if isinstance(jump.trigger, At):
            raise ValueError(
                f'The trigger of {name} is `At`, which has no rate; use `MomentFilter(..., method="moment_ode")`.'
            )
