"""A batch's result with only the fields that were asked for."""

import dataclasses
from collections.abc import Collection
from typing import Any

import equinox as eqx

from memjax.filtering._result import Result

_FIELDS = (
    *(field.name for field in dataclasses.fields(Result) if not field.metadata.get("static")),
    *(name for name, member in vars(Result).items() if isinstance(member, property)),
)


class Kept(eqx.Module):
    """Some fields of a `Result`. Asking for another raises an `AttributeError`."""

    fields: dict[str, Any]
    method: str = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_FIELDS, "moment"):
            raise AttributeError(f"A result has no attribute {name!r}.")
        field = "belief" if name == "moment" else name
        if field not in self.fields:
            raise AttributeError(f"`{name}` was not computed, since `keep` leaves it out; add {field!r} to `keep`.")
        return self.fields[field].moment if name == "moment" else self.fields[field]


def read_keep(keep: Any) -> tuple[str, ...] | None:
    """Check `keep`, and add `ok` to it."""
    if keep is None:
        return None
    names = [keep] if isinstance(keep, str) else keep
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'`keep` is {keep!r}; pass a list of names, such as ["mean", "log_likelihood"].')
    for name in names:
        if name not in (*_FIELDS, "method"):
            raise ValueError(f"{name!r} in `keep` is no field of a result. The choices are {', '.join(_FIELDS)}.")
    return tuple(name for name in _FIELDS if name in names or name == "ok")


def only(result: Result, keep: tuple[str, ...] | None) -> Result | Kept:
    """Drop the other fields while tracing, so that they are never computed."""
    return result if keep is None else Kept({name: getattr(result, name) for name in keep}, result.method)
