"""Stand-ins for values that exist only when a workflow runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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
            "computed with here. Pass it whole in a step's params, and do that in the task."
        )

    __str__ = __format__ = __bool__ = __iter__ = __call__ = _has_no_value
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _has_no_value
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _has_no_value
    __hash__ = object.__hash__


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
