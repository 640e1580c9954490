"""Stand-ins for values that exist only when a workflow runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from perago_runtime.errors import TaskDefinitionError


class Reference:
    """A workflow's params or a step's result, or a part of one: `stock.result.lines[0].id`.

    Every public attribute is a field of that value, so the functions below read the reference itself.
    """

    __slots__ = ("_label", "_origin", "_path")

    def __init__(self, origin: object, label: str, path: tuple[str | int, ...] = ()) -> None:
        self._origin = origin
        self._label = label
        self._path = path

    def __getattr__(self, name: str) -> Reference:
        if name.startswith("_"):
            raise AttributeError(name)
        return Reference(self._origin, f"{self._label}.{name}", (*self._path, name))

    def __getitem__(self, key: str | int) -> Reference:
        if not (isinstance(key, str) or (type(key) is int and key >= 0)):
            raise TaskDefinitionError(f"{self._label}[{key!r}]: use a field's name, or an index from 0 up.")
        return Reference(self._origin, f"{self._label}[{key!r}]", (*self._path, key))

    def __repr__(self) -> str:
        return f"<{self._label}>"

    def _has_no_value(self, *_: object, **__: object) -> NoReturn:
        raise TaskDefinitionError(
            f"{self._label} has no value until the workflow runs, so it cannot be formatted, tested or "
            "computed with here. Pass it whole in a step's params, and do that in the task. For when=, "
            "write the reference itself, `~reference`, or a comparison with == or !=. For any other test, "
            "have a step return a bool."
        )

    __str__ = __format__ = __bool__ = __iter__ = __call__ = _has_no_value
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _has_no_value
    __and__ = __or__ = __lt__ = __le__ = __gt__ = __ge__ = _has_no_value
    __hash__ = object.__hash__

    def __eq__(self, value: object) -> Condition:  # type: ignore[override]
        return Condition(self, value)

    def __ne__(self, value: object) -> Condition:  # type: ignore[override]
        return ~Condition(self, value)

    def __invert__(self) -> Condition:
        return ~Condition(self)


@dataclass(frozen=True, eq=False)
class Condition:
    """For `when=`: that a reference has a value, or has not."""

    reference: Reference
    value: object = True
    holds: bool = True

    def __invert__(self) -> Condition:
        return replace(self, holds=not self.holds)

    def __bool__(self) -> NoReturn:
        self.reference._has_no_value()

    def __and__(self, other: object) -> NoReturn:
        raise TaskDefinitionError(
            "Conditions cannot be combined. Have a step work that out, and return a bool."
        )

    __or__ = __rand__ = __ror__ = __and__


RUN = object()
"""The origin of `flow.run`."""


def parts(reference: Reference) -> tuple[object, tuple[str | int, ...], str]:
    """The step or workflow that it starts from, the way from there, and how it was written."""
    return reference._origin, reference._path, reference._label


def references_in(params: object, *others: type) -> Iterator[Any]:
    """At any depth of dicts and lists. Instances of `others` count too."""
    if isinstance(params, (Reference, *others)):
        yield params
    elif isinstance(params, Mapping | list | tuple):
        for value in params.values() if isinstance(params, Mapping) else params:
            yield from references_in(value, *others)
