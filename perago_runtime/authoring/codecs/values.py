"""Params and results: between the author's types and the JSON objects on the wire."""

from __future__ import annotations

import json
import math
import sys
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import cached_property, partial
from typing import Any, Literal

from pydantic import BaseModel, PydanticUndefinedAnnotation, PydanticUserError, TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

from perago_runtime.authoring.codecs.fitting import Fitting
from perago_runtime.authoring.codecs.leaves import drawn, fields_of, native, with_leaves
from perago_runtime.authoring.codecs.nulls import drop_nulls
from perago_runtime.authoring.codecs.problems import describe_problems, locate
from perago_runtime.authoring.codecs.schemas import Schema, adapter_for, allows, alternatives
from perago_runtime.errors import PeragoError, TaskDefinitionError, TaskInputError

MAX_DEPTH = 64
MAX_BYTES = 3 * 1024 * 1024
"""Conductor moves anything larger to external storage, which workers may be unable to read."""

_NOT_UTF8 = "it holds a lone surrogate, or bytes that are not UTF-8."
_UNWRITABLE = (ValueError, TypeError, OverflowError, RecursionError)

_MASK = "*" * 10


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
            value = self._adapter.validate_json(text, extra="forbid" if self._strict else None, by_name=True)
        except ValidationError as error:
            if not raw and self.accepts_none:  # None travels as `{}`.
                return None
            raise _invalid_params(describe_problems(error, "params")) from None
        if f'"{_MASK}"' in text:
            _refuse_masked_secrets(self._adapter.dump_python(value, warnings=False))
        return value

    def encode(self, value: object) -> dict[str, Any]:
        """A model, dataclass or mapping as wire params. `decode` is what checks them against the type."""
        if value is None:
            return {}
        try:
            write = partial(_dump, TypeAdapter(Any), root="params", round_trip=True, warnings=False)
            plain, wire = _natively(write, value)
        except _UNWRITABLE as error:
            raise _invalid_params(_unencodable("params", error)) from None
        if not isinstance(wire, dict):
            raise _invalid_params(f"params must be a model or a mapping, not {type(value).__name__}.")
        encoded: dict[str, Any] = _unmask(plain, wire)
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
            wire = _natively(self._write, value)
            size = len(_compact(wire).encode())
        except ValidationError as error:
            raise _bad_result(describe_problems(error, "result")) from None
        except _UNWRITABLE as error:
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

    def _write(self, value: object) -> Any:
        value = value if self.type in (None, Any) else self._validated(value)
        try:
            _, wire = _dump(self._writer, value, "result", warnings="error")
        except _UNWRITABLE:
            # A field may hold something other than its type, which is harmless if it can be made that.
            fitted = Fitting(self._writer, asks_validators=False).fitted(value)
            try:
                _, wire = _dump(self._writer, fitted, "result", warnings="error")
            except _UNWRITABLE:
                _, wire = _dump(self._writer, fitted, "result", warnings=False)
                self._writer.validate_json(_compact(wire), by_name=True)
        self._fitting.fitted(value)  # Last, so that nothing that a validator does can alter the result.
        return wire

    @cached_property
    def _writer(self) -> TypeAdapter[Any]:
        return TypeAdapter(Any) if self.type in (None, Any) else self._adapter

    @cached_property
    def _fitting(self) -> Fitting:
        return Fitting(self._writer, asks_validators=True)

    def _drifts(self, value: BaseModel) -> bool:
        """Whether validating it would add a tax twice, say. Model validators run even on an instance."""
        if not type(value).__pydantic_decorators__.model_validators:
            return False
        with suppress(Exception):
            once = self._adapter.validate_python(value.model_copy(deep=True))
            if type(once) is type(value):
                before = once.model_dump(warnings=False)
                return bool(before != self._adapter.validate_python(once).model_dump(warnings=False))
        return False

    def _validated(self, value: object) -> object:
        if isinstance(value, BaseModel) and self._drifts(value):
            return value
        try:
            return self._adapter.validate_python(value, by_name=True)
        except ValidationError:
            if (fields := fields_of(value)) is None and not isinstance(value, dict):
                raise
        # Another class will do if its fields are ours. One that has others is likely a mistake.
        extra: Literal["forbid"] | None = None if fields is None else "forbid"
        if fields is not None:
            with suppress(ValidationError):
                return self._adapter.validate_python(fields, by_name=True, extra=extra)
        _, wire = _dump(TypeAdapter(Any), value if fields is None else fields, "result", warnings=False)
        return self._adapter.validate_json(_compact(wire), by_name=True, extra=extra)


def _natively(write: Callable[[Any], Any], value: object) -> Any:
    """Write a value with Python's own scalars in place of numpy's."""
    value = with_leaves(dict(value) if isinstance(value, Mapping) else value, drawn)
    converted = with_leaves(value, native) if "numpy" in sys.modules else value
    try:
        return write(converted)
    except Exception:
        if converted is not value:  # An author's validator or serializer may be counting on numpy's.
            with suppress(*_UNWRITABLE):
                return write(value)
        raise


def _dump(adapter: TypeAdapter[Any], value: object, root: str, **options: Any) -> tuple[Any, Any]:
    """`value` as Python's own types, and as JSON's. A failure names the field."""

    def dump(**more: Any) -> Any:
        return adapter.dump_python(value, **{"by_alias": True, **options, **more})

    plain = None
    try:
        # Before the JSON dump, which would quietly turn NaN into null.
        _check_leaves(plain := dump(warnings=False), root, _non_finite)
        _compact(wire := dump(mode="json")).encode()
    except _FieldError:
        raise
    except _UNWRITABLE:
        if options["warnings"]:  # The caller has other things to try.
            raise
        _check_leaves(plain, root, _not_json)
        computed = getattr(type(value), "model_computed_fields", ())
        for name in value if isinstance(value, dict) else [*(fields_of(value) or ()), *computed]:
            try:
                dump(mode="json", include={name})
            except _UNWRITABLE as error:
                raise _FieldError(_unencodable(locate(root, [name]), error)) from None
        raise
    return plain, wire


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


class _FieldError(ValueError):
    """Its message names a place, and says what is wrong there."""


def _check_leaves(
    value: object, root: str, problem: Callable[[object], str | None], steps: tuple[object, ...] = ()
) -> None:
    if isinstance(value, dict | list | tuple | set | frozenset | deque):
        if len(steps) > 4 * MAX_DEPTH:
            raise _FieldError(
                f"{locate(root, steps[:1])} cannot be written as JSON: it holds itself, or is too deep."
            )
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check_leaves(item, root, problem, (*steps, step))
    elif found := problem(value):
        raise _FieldError(f"{locate(root, steps)} {found}")


def _non_finite(leaf: object) -> str | None:
    if (isinstance(leaf, float) and not math.isfinite(leaf)) or (
        isinstance(leaf, Decimal) and not leaf.is_finite()
    ):
        return "is NaN or infinite, which JSON cannot hold. Use None or a string."
    return None


def _not_json(leaf: object) -> str | None:
    try:
        _compact(to_jsonable_python(leaf)).encode()
    except _UNWRITABLE:
        if isinstance(leaf, str | bytes):
            return f"cannot be written as JSON: {_NOT_UTF8}"
        return f"cannot be written as JSON: its type is {type(leaf).__name__}. Convert it to Python's own."
    return None


def _refuse_masked_secrets(value: Any, steps: tuple[object, ...] = ()) -> None:
    """Those whose value is what pydantic writes in place of one."""
    if hasattr(value, "get_secret_value") and value.get_secret_value() in (_MASK, _MASK.encode()):
        raise _invalid_params(
            f"{locate('params', steps)} is a secret, and only its asterisks arrived. "
            "Results are stored in the clear, so they cannot carry one. Read it from the environment."
        )
    if isinstance(value, dict | list | tuple | set | frozenset | deque):
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            _refuse_masked_secrets(item, (*steps, step))


def _unmask(plain: Any, wire: Any) -> Any:
    """Pydantic writes a secret as asterisks, but the task that these params are for needs the value."""
    if hasattr(plain, "get_secret_value"):
        return to_jsonable_python(plain.get_secret_value())
    if isinstance(plain, dict) and isinstance(wire, dict) and len(plain) == len(wire):
        return dict(zip(wire, map(_unmask, plain.values(), wire.values()), strict=True))
    if isinstance(plain, list | tuple | deque) and isinstance(wire, list) and len(plain) == len(wire):
        return list(map(_unmask, plain, wire))
    if isinstance(plain, set | frozenset) and isinstance(wire, list) and _MASK in wire:  # In another order.
        return [_unmask(each, to_jsonable_python(each)) for each in plain]
    return wire


def _unencodable(root: str, error: Exception) -> str:
    if isinstance(error, _FieldError):
        return str(error)
    if isinstance(error, UnicodeError):
        return f"{root} cannot be written as JSON: {_NOT_UTF8}"
    return f"{root} cannot be written as JSON: {error}"


def _invalid_params(reason: str) -> TaskInputError:
    return TaskInputError(reason, code="invalid_params")


def _bad_result(reason: str) -> PeragoError:
    return PeragoError(reason, code="bad_result")
