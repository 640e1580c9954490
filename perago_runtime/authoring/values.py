"""Params and results: between the author's types and the JSON objects on the wire."""

from __future__ import annotations

import json
import math
from collections import deque
from collections.abc import Mapping
from decimal import Decimal
from functools import cached_property
from typing import Any

from pydantic import PydanticUndefinedAnnotation, PydanticUserError, TypeAdapter, ValidationError
from pydantic_core import PydanticSerializationError, to_jsonable_python

from perago_runtime.authoring.nulls import drop_nulls
from perago_runtime.authoring.problems import describe_problems, locate
from perago_runtime.authoring.schemas import Schema, adapter_for, allows, alternatives
from perago_runtime.errors import PeragoError, TaskDefinitionError, TaskInputError

MAX_DEPTH = 64
MAX_BYTES = 3 * 1024 * 1024
"""Conductor moves anything larger to external storage, which workers cannot read."""


class _Codec:
    """An annotation that stands for a JSON object.

    Attributes:
        type: The annotation, or None where there is none.
        schema: Its JSON Schema, as pydantic writes it.
        accepts_none: Whether the annotation spells out None, as `Model | None` does.
        empty: Whether the function has no such value: it takes no params, or is declared `-> None`.
    """

    def __init__(self, annotation: Any, role: str, empty: bool) -> None:
        self.type = annotation
        self.empty = empty
        shown = annotation.__name__ if isinstance(annotation, type) else repr(annotation)
        try:
            self._adapter = adapter_for(dict[str, Any] if annotation in (None, Any) else annotation)
            self.schema: Schema = self._adapter.json_schema()
        except (PydanticUserError, PydanticUndefinedAnnotation, NameError) as error:
            cause = str(error).partition("\n")[0]
            raise TaskDefinitionError(f"the {role} type {shown} cannot travel as JSON: {cause}") from None
        shapes = list(alternatives([self.schema], self.schema.get("$defs", {})))
        values = [shape for shape in shapes if shape.get("type") != "null"]
        if not values or not all(allows(shape, "object") for shape in values):
            raise TaskDefinitionError(
                f"the {role} type {shown} is not a JSON object. "
                "Make it a field of a pydantic model, a dataclass or a TypedDict."
            )
        self.accepts_none = len(values) < len(shapes)


class ParamsCodec(_Codec):
    """Reads a task's params. With no annotation they arrive as a dict."""

    def __init__(self, annotation: Any = None, *, strict: bool = False, empty: bool = False) -> None:
        super().__init__(annotation, "params", empty)
        self._strict = strict

    def decode(self, raw: Mapping[str, Any] | None) -> Any:
        """The value to call the function with. Null is `{}`, unless the annotation allows None."""
        if raw is None and self.accepts_none:
            return None
        if not isinstance(raw, Mapping | None):
            raise _invalid_params(f"params must be a JSON object, not {type(raw).__name__}.")
        if raw and self.empty and self._strict:
            raise _invalid_params(f"{locate('params', [next(iter(raw))])}: The task takes no params")
        text = _params_json(raw or {})
        if "null" in text:
            text = json.dumps(drop_nulls(json.loads(text), *self._spellings))
        try:
            # As JSON, because a strict model takes a date or a UUID from a string only there.
            return self._adapter.validate_json(text, extra="forbid" if self._strict else None, by_name=True)
        except ValidationError as error:
            if not raw and self.accepts_none:  # None travels as `{}`.
                return None
            raise _invalid_params(describe_problems(error, "params")) from None

    def encode(self, value: object) -> dict[str, Any]:
        """A model, dataclass or mapping as wire params. `decode` is what checks them against the type."""
        if value is None:
            return {}
        try:
            value = dict(value) if isinstance(value, Mapping) else value
            adapter: TypeAdapter[Any] = TypeAdapter(Any)
            native = adapter.dump_python(value, by_alias=True, round_trip=True, warnings=False)
            _refuse_non_finite(native, "params")
            wire = adapter.dump_python(value, mode="json", by_alias=True, round_trip=True, warnings=False)
        except (ValueError, TypeError) as error:
            raise _invalid_params(_unencodable("params", error)) from None
        if not isinstance(wire, dict):
            raise _invalid_params(f"params must be a model or a mapping, not {type(value).__name__}.")
        encoded: dict[str, Any] = _unmask(native, wire)
        check_size(encoded)
        return encoded

    @cached_property
    def _spellings(self) -> tuple[list[Any], Schema]:
        """The schema by alias and by field name, and the definitions of both."""
        by_name = self._adapter.json_schema(by_alias=False, ref_template="#/$defs/by-name:{model}")
        renamed = {f"by-name:{name}": schema for name, schema in by_name.get("$defs", {}).items()}
        return [self.schema, by_name], self.schema.get("$defs", {}) | renamed


class ResultCodec(_Codec):
    """Writes a task's result. With no annotation, any JSON object or None will do."""

    def __init__(self, annotation: Any = None, *, empty: bool = False) -> None:
        super().__init__(annotation, "result", empty)

    def encode(self, value: object) -> dict[str, Any]:
        """What the function returned, as a JSON object. None is `{}`, if the type can be that."""
        if value is None:
            return self._nothing()
        if self.empty:
            raise _bad_result(f"The function is declared `-> None`, but returned {type(value).__name__}.")
        try:
            wire = self._dump(value)
            size = len(_compact(wire).encode())
        except ValidationError as error:
            raise _bad_result(describe_problems(error, "result")) from None
        except (ValueError, TypeError) as error:
            raise _bad_result(_unencodable("result", error)) from None
        if not isinstance(wire, dict):
            raise _bad_result(f"A result must be a JSON object or None, not {type(value).__name__}.")
        if size > MAX_BYTES:
            raise _bad_result(
                f"The result is {size:,} bytes, and the limit is 3 MiB. Put the data in a file."
            )
        return wire

    def _nothing(self) -> dict[str, Any]:
        try:
            if not self.accepts_none:
                self._adapter.validate_json("{}")
        except ValidationError as error:
            raise _bad_result(f"The function returned None. {describe_problems(error, 'result')}") from None
        return {}

    def _dump(self, value: object) -> Any:
        adapter = self._adapter
        value = dict(value) if isinstance(value, Mapping) else value
        if self.type in (None, Any):
            adapter = TypeAdapter(Any)
        else:
            value = self._validated(value)
        # Before the JSON dump, which would quietly turn NaN into null.
        _refuse_non_finite(adapter.dump_python(value, by_alias=True, warnings=False), "result")
        try:
            return adapter.dump_python(value, mode="json", by_alias=True, warnings="error")
        except PydanticSerializationError:
            # A field holds something other than its type: pydantic checks neither defaults nor
            # assignments. That is harmless if the JSON reads back.
            wire = adapter.dump_python(value, mode="json", by_alias=True, warnings=False)
            adapter.validate_json(_compact(wire), by_name=True)
            return wire

    def _validated(self, value: object) -> object:
        try:
            return self._adapter.validate_python(value, by_name=True)
        except ValidationError:
            if not isinstance(value, dict):
                raise
        _refuse_non_finite(value, "result")
        return self._adapter.validate_json(_compact(to_jsonable_python(value)), by_name=True)


def check_size(raw: object) -> None:
    """Refuse params that are nested too deeply, too large, or not JSON at all."""
    _params_json(raw)


def _params_json(raw: object) -> str:
    _check_depth(raw)
    try:
        text = _compact(dict(raw) if isinstance(raw, Mapping) else raw)
        size = len(text.encode())
    except (ValueError, TypeError) as error:
        raise _invalid_params(_unencodable("params", error)) from None
    if size > MAX_BYTES:
        raise _invalid_params(f"params are {size:,} bytes, and the limit is 3 MiB. Put the data in a file.")
    return text


def _check_depth(raw: object) -> None:
    """Level by level, so that no input can exhaust the stack."""
    level: list[Any] = [raw]
    for _ in range(MAX_DEPTH + 1):
        nested = {id(item): item for item in level if isinstance(item, dict | list | tuple | Mapping)}
        if not nested:
            return
        level = [
            child
            for item in nested.values()
            for child in (item.values() if isinstance(item, Mapping) else item)
        ]
    raise _invalid_params(f"params are nested deeper than the limit of {MAX_DEPTH} levels.")


def _compact(value: object) -> str:
    return json.dumps(value, allow_nan=False, ensure_ascii=False, separators=(",", ":"))


class _NonFiniteError(ValueError):
    """NaN or an infinity, at the place that the message names."""


def _refuse_non_finite(value: object, root: str, steps: tuple[object, ...] = ()) -> None:
    if isinstance(value, dict | list | tuple | set | frozenset | deque):
        if len(steps) > 4 * MAX_DEPTH:
            raise ValueError("it contains itself, or is nested too deeply")
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            _refuse_non_finite(item, root, (*steps, step))
    elif (isinstance(value, float) and not math.isfinite(value)) or (
        isinstance(value, Decimal) and not value.is_finite()
    ):
        raise _NonFiniteError(locate(root, steps))


def _unmask(native: Any, wire: Any) -> Any:
    """Pydantic writes a secret as asterisks, but the task that these params are for needs the value."""
    if hasattr(native, "get_secret_value"):
        return to_jsonable_python(native.get_secret_value())
    if isinstance(native, dict) and isinstance(wire, dict) and len(native) == len(wire):
        return dict(zip(wire, map(_unmask, native.values(), wire.values()), strict=True))
    if isinstance(native, list | tuple) and isinstance(wire, list) and len(native) == len(wire):
        return list(map(_unmask, native, wire))
    return wire


def _unencodable(root: str, error: Exception) -> str:
    if isinstance(error, _NonFiniteError):
        return f"{error} is NaN or infinite, which JSON cannot hold. Use None or a string."
    if isinstance(error, UnicodeError):
        return f"{root} cannot be written as JSON: it holds a lone surrogate, or bytes that are not UTF-8."
    return f"{root} cannot be written as JSON: {error}"


def _invalid_params(reason: str) -> TaskInputError:
    return TaskInputError(reason, code="invalid_params")


def _bad_result(reason: str) -> PeragoError:
    return PeragoError(reason, code="bad_result")
