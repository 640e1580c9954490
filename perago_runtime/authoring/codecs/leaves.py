"""Replacing the innermost parts of a value, such as numpy's scalars. That library is never imported here."""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from pydantic import BaseModel

_SIMPLE = frozenset({str, int, float, bool, type(None)})
_DEEPEST = 128


def fields_of(value: Any) -> dict[str, Any] | None:
    """Of a model or a dataclass, by name."""
    if isinstance(value, BaseModel):
        declared = type(value).__pydantic_fields__
        return {name: item for name, item in vars(value).items() if name in declared} | (
            value.__pydantic_extra__ or {}
        )
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if hasattr(value, f.name)}
    return None


def with_fields(value: object, fields: dict[str, Any]) -> object:
    """A copy of a model or a dataclass, frozen or not."""
    value = copy.copy(value)
    extras = getattr(value, "__pydantic_extra__", None) or {}
    for name, item in fields.items():
        if name in extras:
            extras[name] = item
        else:
            object.__setattr__(value, name, item)
    return value


def with_leaves(value: Any, change: Callable[[Any], Any], within: tuple[int, ...] = ()) -> Any:
    """`value` itself if `change` changes nothing in it, or else a copy."""
    if type(value) in _SIMPLE or id(value) in within or len(within) > _DEEPEST:
        return value
    within = (*within, id(value))
    if isinstance(value, dict | list | tuple | set | frozenset | deque):
        old = [part for pair in value.items() for part in pair] if isinstance(value, dict) else list(value)
        new = [with_leaves(part, change, within) for part in old]
        if all(map(operator.is_, old, new)):
            return value
        if isinstance(value, dict):
            return dict(zip(new[::2], new[1::2], strict=True))
        return getattr(value, "_make", type(value))(new)
    if (fields := fields_of(value)) is None:
        changed = change(value)
        return changed if changed is value else with_leaves(changed, change, within)
    declared = getattr(type(value), "__pydantic_fields__", {})
    shown = {
        name: item
        for name, item in fields.items()
        if type(item) not in _SIMPLE and not (name in declared and declared[name].exclude)
    }
    changes = {name: with_leaves(item, change, within) for name, item in shown.items()}
    return value if all(map(operator.is_, shown.values(), changes.values())) else with_fields(value, changes)


def drawn(leaf: object) -> object:
    """An iterator as a list, since it can be read only once."""
    return list(leaf) if isinstance(leaf, Iterator) else leaf


def native(leaf: Any) -> object:
    """A scalar of numpy's as Python's own, and pandas's marks for a missing value as None."""
    library, name = type(leaf).__module__.partition(".")[0], type(leaf).__name__
    if library == "pandas" and name in ("NaTType", "NAType"):
        return None
    if library != "numpy" or getattr(leaf, "shape", None) != () or not hasattr(leaf, "item"):
        return leaf
    if leaf.dtype.kind in "mM" and isinstance(leaf.item(), int):  # Its unit is finer than Python's.
        leaf = leaf.astype(f"{leaf.dtype.kind}8[us]")
    return {"f": float, "c": complex}.get(leaf.dtype.kind, lambda item: item)(leaf.item())
