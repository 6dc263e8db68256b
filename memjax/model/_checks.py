"""Naming the mistakes in the structure of a system, while tracing."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from memjax._arrays import is_traced
from memjax.compiling._dependence import depends
from memjax.model._guards import AbstractGuard, At, Plane, Rate, Surface
from memjax.model._hybrid import AbstractSystem, Jump, Mode
from memjax.model._runtime_checks import staged

MAX_MODES = 16
MAX_JUMPS = 16
MAX_STATES = 32


def check_system(system: AbstractSystem, size: int, u: Any = None) -> None:
    """Check the types, signatures and shapes in `system`, without computing anything.

    Args:
        system: The system.
        size: The number of states that the prior has.
        u: One control input, or `None`.

    Raises:
        TypeError: For an object of the wrong kind, or a function with the wrong arguments.
        ValueError: For a wrong shape, a mode that does not exist, or a size past the limits.
    """
    if not isinstance(system, AbstractSystem):
        raise TypeError(f"`system` is {system!r}; pass an instance of a subclass of `AbstractSystem`.")
    name, names = type(system).__name__, system.state_names
    if names is not None and len(names) != size:
        raise ValueError(
            f"The prior has size {size}, but the state of {name} is ({', '.join(names)}); "
            f"give the prior size {len(names)}."
        )
    if size > MAX_STATES:
        raise ValueError(f"The prior has {size} states; the limit is {MAX_STATES}.")
    modes = system.modes()
    _check_list(f"`{name}.modes()`", modes, Mode, MAX_MODES)
    if not modes:
        raise ValueError(f"`{name}.modes()` returns no modes; return at least one `Mode`.")
    point = {"t": _floats(), "x": _floats(size), "u": u}
    for i, mode in enumerate(modes):
        where = f"mode {i} of {name}"
        _check_function(f"The drift of {where}", mode.drift, point, (size,))
        if mode.diffusion is not None:
            _check_function(f"The diffusion of {where}", mode.diffusion, point, (size,), columns=True)
        _check_list(f"`jumps` of {where}", mode.jumps, Jump, MAX_JUMPS)
        for j, jump in enumerate(mode.jumps):
            _check_trigger(f"jump {j} in {where}", jump.trigger, point)
            _check_condition(f"jump {j} in {where}", jump, point)
            _check_landing(f"jump {j} in {where}", jump, point, len(modes))


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _check_list(what: str, items: Any, kind: type, limit: int) -> None:
    if not isinstance(items, Sequence) or not all(isinstance(item, kind) for item in items):
        found = [type(item).__name__ for item in items] if isinstance(items, Sequence) else type(items).__name__
        raise TypeError(f"{what} gives {found}; it must be a list of `{kind.__name__}` objects.")
    if len(items) > limit:
        raise ValueError(f"{what} gives {len(items)} {kind.__name__.lower()}s; the limit is {limit}.")


def _check_trigger(where: str, trigger: Any, point: dict[str, Any]) -> None:
    what = f"The guard of {where}"
    if isinstance(trigger, Plane):
        if trigger.normal.shape != point["x"].shape:
            raise ValueError(
                f"The normal of {where} has shape {trigger.normal.shape}, but the prior's state has shape "
                f"{point['x'].shape}; give one number for each state."
            )
        if callable(trigger.offset):
            _check_function(f"The offset of {where}", trigger.offset, {"t": point["t"], "u": point["u"]}, ())
        elif trigger.offset.shape != ():
            raise ValueError(f"The offset of {where} has shape {trigger.offset.shape}; pass one number.")
    elif isinstance(trigger, Surface):
        if _check_function(what, trigger.function, point, ()).dtype == bool:
            raise TypeError(
                f"{what} returns true or false; return a level that is positive inside and zero on the guard, "
                "such as `2 - x[0]` for `x[0] < 2`."
            )
    elif isinstance(trigger, Rate):
        _check_function(f"The rate of {where}", trigger.function, point, ())
    elif isinstance(trigger, At):
        _check_times(where, trigger.times)
    else:
        raise TypeError(f"The trigger of {where} is {trigger!r}; use a `Plane`, a `Surface`, a `Rate` or `At`.")
    if isinstance(trigger, AbstractGuard) and _is_clock(trigger, point):
        raise ValueError(
            f"{what} depends on the time and not on the state. For a jump at known times, use `At(times)` as the "
            "trigger."
        )


def _check_times(where: str, times: Any) -> None:
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"The times of {where} have shape {times.shape}; give `At` a vector of one or more times.")
    if not is_traced(times) and np.isinf(np.asarray(times)).any():
        raise ValueError(f"The times of {where} are {np.asarray(times)}; give `At` finite times, or NaN for no jump.")


def _is_clock(guard: AbstractGuard, point: dict[str, Any]) -> bool:
    """Tell whether a guard's level follows the time and ignores the state."""

    def reads(name: str) -> bool:
        def level(value: Any) -> Any:
            blank = jax.tree.map(lambda leaf: jnp.zeros(np.shape(leaf), jnp.result_type(leaf)), point)
            return guard.level(**blank | {name: value})

        with staged():
            return depends(level, point[name])

    if isinstance(guard, Plane):
        return not is_traced(guard.normal) and not np.asarray(guard.normal).any() and reads("t")
    return not reads("x") and reads("t")


def _check_condition(where: str, jump: Jump, point: dict[str, Any]) -> None:
    if jump.when is None:
        return
    if not isinstance(jump.trigger, AbstractGuard):
        remedy = "make the rate zero" if isinstance(jump.trigger, Rate) else "let the reset keep the state"
        raise ValueError(
            f"`when` of {where} needs a `Plane` or a `Surface`, but the trigger is `{type(jump.trigger).__name__}`; "
            f"{remedy} where the jump must not happen."
        )
    if _check_function(f"`when` of {where}", jump.when, point, ()).dtype == bool:
        raise TypeError(
            f"`when` of {where} returns true or false; return a level that is positive where the jump happens, "
            "such as `x[0] - 2` for `x[0] > 2`."
        )


def _check_landing(where: str, jump: Jump, point: dict[str, Any], count: int) -> None:
    if jump.to is not None and not (hasattr(jump.to, "__index__") and 0 <= jump.to < count):
        raise ValueError(
            f"`to` of {where} is {jump.to!r}, a mode that does not exist; use an integer from 0 to {count - 1}."
        )
    if not isinstance(jump.noise_size, int) or jump.noise_size < 0:
        raise ValueError(f"`noise_size` of {where} is {jump.noise_size!r}; use an integer, 0 or more.")
    if jump.reset is not None:
        arguments = point | ({"noise": _floats(jump.noise_size)} if jump.noise_size else {})
        _check_function(f"The reset of {where}", jump.reset, arguments, point["x"].shape)


def _check_function(
    what: str, function: Any, arguments: dict[str, Any], shape: tuple[int, ...], *, columns: bool = False
) -> jax.ShapeDtypeStruct:
    """Check that `function` takes `arguments` and returns `shape`, or a matrix of such `columns`. Give its type."""
    _check_signature(what, function, list(arguments))
    try:
        with staged():
            result = jax.eval_shape(lambda *values: jnp.asarray(function(*values)), *arguments.values())
    except (TypeError, ValueError, IndexError) as error:
        hint = " If it needs a control input, pass `us`." if arguments["u"] is None and "None" in str(error) else ""
        if isinstance(error, jax.errors.JAXTypeError):
            hint = " Write it with `jax.numpy`, and with `jnp.where` in place of `if`."
        raise ValueError(f"{what} fails when traced with {_describe(arguments)}.{hint} It raised: {error}") from error
    if result.shape != shape and not (columns and result.ndim == 2 and result.shape[:1] == shape):
        wanted = f"shape {shape}, one number for each of the prior's states" if shape else "one number"
        matrix = ", or a matrix with a row for each" if columns else ""
        raise ValueError(f"{what} returns shape {result.shape}; it must return {wanted}{matrix}.")
    check_indices(what, function, arguments)
    return result


def check_indices(what: str, function: Callable[..., Any], arguments: dict[str, Any]) -> None:
    """Call `function` on NumPy arrays, which refuse an index out of range where JAX would clamp it."""
    values = jax.tree.map(
        lambda leaf: np.ones(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf,
        [*arguments.values()],
    )
    try:
        # The function is sound on JAX arrays, so any other error only shows that it needs them.
        with staged(), np.errstate(all="ignore"), contextlib.suppress(AttributeError, TypeError, ValueError):
            jax.eval_shape(lambda: function(*values))
    except IndexError as error:
        raise ValueError(
            f"{what} reads past the end of an argument ({error}). It was given {_describe(arguments)}; "
            "indices count from 0."
        ) from None


def _describe(arguments: dict[str, Any]) -> str:
    shapes = jax.tree.map(lambda leaf: f"shape {getattr(leaf, 'shape', ())}", arguments)
    return ", ".join(f"{name}: {shapes[name]}" for name in arguments)


def _check_signature(what: str, function: Callable[..., Any], names: list[str]) -> None:
    wanted = f"a function of ({', '.join(names)})"
    if not callable(function):
        if isinstance(function, list | tuple) and any(isinstance(item, Jump) for item in function):
            raise TypeError(f"{what} is a list of jumps; it must be {wanted}. Pass the jumps as `jumps=`.")
        raise TypeError(f"{what} is {function!r}; it must be {wanted}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some compiled functions have no signature; calling them tells.
        return
    try:
        signature.bind(*names)
    except TypeError:
        hint = " A reset takes `noise` exactly when its jump has a `noise_size`." if "reset" in what else ""
        raise TypeError(f"{what} takes ({', '.join(signature.parameters)}); it must be {wanted}.{hint}") from None
