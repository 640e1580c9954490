"""From a call's params to the places that it owns and reads."""

from __future__ import annotations

import hashlib
import inspect
import json
import re
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from enum import Enum
from functools import cached_property
from pathlib import PurePath
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from perago_runtime.authoring.codecs.leaves import fields_of
from perago_runtime.authoring.codecs.schemas import adapter_for, alternatives
from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.authoring.places.area import Area, meetings, reserved
from perago_runtime.authoring.places.templates import Places
from perago_runtime.errors import PeragoError, TaskDefinitionError, TaskInputError

_LONGEST_PREFIX = 900
"""Bytes. A key may have 1,024, and a record's is longer than its area's prefix."""
_NO_NAME = re.compile(r"\A\.{0,2}\Z|[/\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True, slots=True)
class Filled:
    places: Places
    values: dict[str, str]
    """Of the fields in its templates, and of those that a pattern matched."""
    params: str = ""
    """For a derived task, a digest of the validated params."""


@dataclass(frozen=True)
class Templates:
    """A task's places as they are declared."""

    places: Places
    params: ParamsCodec
    derived: bool

    def fields(self, *, mapped: bool = False) -> list[str]:
        """Those that are filled in. Where the other braces may not stay as they are, it raises."""
        is_strict = mapped or self.derived or bool(self.places.inputs)
        wanted = self.places.fields()
        if not wanted or (is_strict and self._known is None):
            return wanted
        if is_strict and (unknown := [name for name in wanted if name not in (self._known or ())]):
            hint = did_you_mean(unknown[0], self._known or ()) or " Add it to them."
            raise TaskDefinitionError(f"{{{unknown[0]}}} names no field of its params.{hint}")
        return [name for name in wanted if name in (self._known or ())]

    def fill(
        self, raw: Mapping[str, Any] | None, fields: Sequence[str], matched: Mapping[str, str] | None = None
    ) -> Filled:
        """`matched` fields keep the very text that they matched. Raises `TaskInputError`."""
        value, matched = self.params.decode(raw), matched or {}
        wire = self._wire(value) if set(fields) - matched.keys() else {}
        values = {name: _one_name(name, matched.get(name, wire.get(name))) for name in fields}
        places = self.places.filled(values)
        paths = [each.path for each in places.inputs] + ([places.area.prefix] if places.area else [])
        for path in paths if values else ():
            too_long = len(path.encode()) > _LONGEST_PREFIX and f"is longer than {_LONGEST_PREFIX} bytes"
            if problem := reserved(path) or too_long:
                raise _invalid(f"With these params, {path[:80]!r} {problem}.")
        return Filled(places, {**matched, **values}, digest(_canonical(value)) if self.derived else "")

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        return adapter_for(self.params.type or dict[str, Any])

    @cached_property
    def _known(self) -> set[str] | None:
        """None for params that may have any fields."""
        names: set[str] = set()
        for by_alias in () if self.params.empty else (True, False):
            schema = self._adapter.json_schema(by_alias=by_alias, mode="serialization")
            for shape in alternatives([schema], schema.get("$defs", {})):
                if "properties" not in shape and shape.get("type") != "null":
                    return None
                names |= shape.get("properties", {}).keys()
        return names

    def _wire(self, value: object) -> dict[str, Any]:
        forms = (
            self._adapter.dump_python(value, mode="json", by_alias=b, warnings=False) for b in (True, False)
        )
        return {name: each for form in forms for name, each in (form or {}).items()}


def check_apart(
    parts: Sequence[Places], fields: Sequence[Mapping[str, Any]], *, derived: bool, location: str | None
) -> None:
    """Raise if two parts could own one path, or if a derived one would empty an input."""
    owned = [(at, part.area) for at, part in enumerate(parts) if part.area]
    read: dict[Area, int] = {}
    for at, part in enumerate(parts if derived else ()):
        read |= {each.area: at for each in part.inputs if each.pin in (None, location)}
    everything = [*owned, *((at, area) for area, at in read.items())]
    for first, second in meetings([area for _, area in owned], list(read)):
        (one, area), (other, met) = everything[first], everything[second]
        if second < len(owned):
            raise PeragoError(
                f"The parts {label(fields[one])} and {label(fields[other])} could both own a file: they own "
                f"{area} and {met}. Nothing has run. Put each field in the prefix or in `include`, and list "
                "no part twice.",
                code="parts_overlap",
                terminal=True,
            )
        who = f"The part {label(fields[one])}" if fields[one] else "With these params, the task"
        raise _invalid(
            f"{who} would empty {area}, and with it some of the input {met}. Nothing has run. "
            "A derived task must write somewhere else than it reads."
        )


def label(fields: Mapping[str, Any]) -> str:
    """Names a part for a person, such as `day=2026-03-02`."""
    plain = (f"{name}={value}" for name, value in fields.items() if isinstance(value, str | int | float))
    words = ",".join(plain) or json.dumps(fields, ensure_ascii=False)
    return words if len(words) <= 80 else f"{words[:77]}..."


def digest(value: object) -> str:
    """Of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _as_json(value: object) -> object:
    return to_jsonable_python(value, serialize_unknown=True, bytes_mode="hex")


def _canonical(value: Any, leaf: Callable[[object], object] = _as_json) -> Any:
    """The same in any process, and different for different secrets."""
    if not isinstance(value, type) and (fields := fields_of(value)) is not None:
        value = fields
    if isinstance(value, Mapping):
        return {str(key): _canonical(each, leaf) for key, each in value.items()}
    if isinstance(value, list | tuple | deque):
        return [_canonical(each, leaf) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(digest(_canonical(each, leaf)) for each in value)
    if hasattr(type(value), "get_secret_value"):
        return _canonical(value.get_secret_value(), leaf)
    return leaf(value)


def _one_name(field: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        found = "missing or null" if value is None else json.dumps(value)[:40]
        raise _invalid(
            f"params.{field} fills {{{field}}}, so it must be text or a whole number. It is {found}."
        )
    if value == "*" * 10:
        raise _invalid(f"params.{field} is a secret, and cannot be part of a path. Use another field.")
    if _NO_NAME.search(text := str(value)):
        raise _invalid(
            f"params.{field} is {text[:80]!r}, and must be one name to fill {{{field}}}: not empty, '.' or "
            "'..', and with no slash or control character."
        )
    return text


def _invalid(reason: str) -> TaskInputError:
    return TaskInputError(reason, code="invalid_params")


def captured(fn: Callable[..., Any]) -> str:
    """A digest of the plain values that a factory has given a function, which its source does not show."""
    fn, found = inspect.unwrap(fn), []
    for cell in getattr(fn, "__closure__", None) or ():
        with suppress(ValueError, RecursionError):  # It is not filled yet, or holds itself.
            found.append(_canonical(cell.cell_contents, _plain))
    defaults = [getattr(fn, "__defaults__", None), getattr(fn, "__kwdefaults__", None)]
    return digest([found, _canonical(defaults, _plain)])


def _plain(value: object) -> object:
    if isinstance(value, str | bytes | int | float | Decimal | Enum | date | timedelta | PurePath | None):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)
