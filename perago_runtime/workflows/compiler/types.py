"""Whether what one step gives fits what the next takes, judged on their JSON Schemas.

It refuses only what cannot work or can be None. Ranges and patterns are left to the task's own validation.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from pydantic.json_schema import GenerateJsonSchema

from perago_runtime.authoring.codecs.schemas import Schema, adapter_for, alternatives
from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.errors import TaskDefinitionError

ANYTHING: Schema = {}
NULL: Schema = {"type": "null"}
NOTHING: Schema = {"type": "object", "properties": {}}

WRITTEN = "x-written"
"""Marks an object that the author spelled out, where a key that nobody reads is a mistake."""
_MASKED: Schema = {"type": "string", "x-masked": True}
"""A secret in a result, which is written as asterisks."""
_NAMES = "x-names"
"""Of a model's fields: the key on the wire, by the name in Python."""

_JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", type(None): "null"}
_WORDS = {"integer": "int", "number": "float", "string": "str", "boolean": "bool", "null": "None"}


def literal(value: object) -> Schema:
    whole = isinstance(value, float) and value.is_integer()
    return {"type": "integer" if whole else _JSON_TYPES[type(value)], "const": value}


def record(title: str, /, **fields: Schema) -> Schema:
    return {"type": "object", "title": title, "properties": fields, _NAMES: {name: name for name in fields}}


def or_null(schema: Schema) -> Schema:
    return {"anyOf": [schema, NULL]}


class _Generator(GenerateJsonSchema):
    def decimal_schema(self, schema: Any) -> Schema:
        """It travels as text, and yet fits a float."""
        found = super().decimal_schema(schema)
        return found | {"format": "decimal"} if found.get("type") == "string" else found

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Schema:
        return {}


class _ResultGenerator(_Generator):
    _is_authors = False
    """Within a serializer of the author's own, which may reveal a secret on purpose."""

    def generate_inner(self, schema: Any) -> Schema:
        serializer = (schema.get("serialization") or schema.get("lax_schema", {}).get("serialization")) or {}
        function, outer = serializer.get("function"), self._is_authors
        is_pydantics = str(getattr(function, "__module__", "")).partition(".")[0] == "pydantic"
        if is_pydantics and not outer and "secret" in getattr(function, "__name__", ""):
            return dict(_MASKED)
        self._is_authors = outer or (function is not None and not is_pydantics)
        try:
            return super().generate_inner(schema)
        finally:
            self._is_authors = outer


class Types:
    """Holds the definitions that the schemas of many tasks refer to."""

    def __init__(self) -> None:
        self._definitions: Schema = {}
        self._made = 0

    def of(
        self, annotation: Any, mode: Literal["validation", "serialization"], *, is_result: bool = False
    ) -> Schema:
        if annotation in (None, Any):
            return {"type": "object"}
        self._made += 1
        adapter, template = adapter_for(annotation), f"#/$defs/{self._made}:{{model}}"
        generator = _ResultGenerator if is_result else _Generator
        wire, python = (
            adapter.json_schema(by_alias=b, mode=mode, ref_template=template, schema_generator=generator)
            for b in (True, False)
        )
        models, twins = wire.pop("$defs", {}), python.get("$defs", {})
        for model, twin in [
            (wire, python),
            *((model, twins.get(name, {})) for name, model in models.items()),
        ]:
            model[_NAMES] = dict(zip(twin.get("properties", ()), model.get("properties", ()), strict=False))
        self._definitions |= {f"{self._made}:{name}": model for name, model in models.items()}
        return wire

    def member(self, schema: Schema, key: str | int, label: str) -> tuple[str | int, Schema]:
        """A field or an item: its key on the wire, and its schema."""
        shapes = self.shapes(schema)
        found = [member for shape in shapes if (member := _member(shape, key))]
        if not found:
            fields = [name for shape in shapes for name in shape.get(_NAMES, ())]
            hint = did_you_mean(str(key), fields) or (f" It has: {', '.join(fields)}." if fields else "")
            raise TaskDefinitionError(f"{label} does not exist: {self.shown(schema)} has no {key!r}.{hint}")
        return found[0][0], {"anyOf": [each for _, each in found] + [NULL] * (len(found) < len(shapes))}

    def shapes(self, schema: Any) -> list[Schema]:
        return list(alternatives([schema], self._definitions))[::-1]

    def misfit(self, given: Any, wanted: Any, where: str, *, strict: bool = False) -> str | None:
        """Why some value of `given` would not do for `wanted`, or None."""
        return next(self._problems(given, wanted, where, strict, set()), None)

    def _problems(
        self, given: Any, wanted: Any, where: str, strict: bool, open: set[tuple[int, int]]
    ) -> Iterator[str]:
        targets = self.shapes(wanted)
        for shape in self.shapes(given):
            rivals = [target for target in targets if _is_kind_of(shape, target)]
            if "x-masked" in shape:
                yield (
                    f"{where} would get asterisks, since it is a secret in a step's result. Results are "
                    "stored in the clear, so secrets are left out of them. Return the secret's name, and let "
                    "the task that needs it look it up"
                )
            elif not rivals:
                yield f"{where} takes {self.shown(wanted)}, and would get {self.shown(given)}"
            elif not any((id(shape), id(target)) in open for target in rivals):  # Models can be recursive.
                problems = [
                    next(self._inside(shape, target, where, strict, open | {(id(shape), id(target))}), None)
                    for target in rivals
                ]
                if all(problems):
                    yield str(problems[0])

    def _inside(
        self, given: Schema, wanted: Schema, where: str, strict: bool, open: set[tuple[int, int]]
    ) -> Iterator[str]:
        if given.get("type") == "array":
            for index, item in enumerate(given.get("prefixItems") or [given.get("items", ANYTHING)]):
                if item is not False and (place := _member(wanted, index)):
                    yield from self._problems(item, place[1], f"{where}[{index}]", strict, open)
        elif "properties" not in given:
            values = given.get("additionalProperties")
            is_masked = any("x-masked" in shape for shape in self.shapes(values))
            if isinstance(values, dict) and ("properties" not in wanted or is_masked):
                yield from self._problems(
                    values, wanted.get("additionalProperties", True), where, strict, open
                )
        else:
            yield from self._fields(given, wanted, where, strict, open)

    def _fields(
        self, given: Schema, wanted: Schema, where: str, strict: bool, open: set[tuple[int, int]]
    ) -> Iterator[str]:
        required, filled = wanted.get("required", ()), set()
        closed = strict or given.get(WRITTEN) or wanted.get("additionalProperties") is False
        for key, field in given["properties"].items():
            if place := _member(wanted, key):
                filled.add(place[0])
                has_default = "properties" in wanted and place[0] not in required  # Null then means that.
                target = or_null(place[1]) if has_default and NULL in self.shapes(field) else place[1]
                yield from self._problems(field, target, f"{where}.{key}", strict, open)
            elif closed:
                yield f"{where} has no field {key!r}{_hint(key, wanted)}"
        if not given.get("additionalProperties"):
            yield from (
                f"{where}.{key} is required, and is not given" for key in required if key not in filled
            )

    def shown(self, schema: Any) -> str:
        names: list[str] = []
        for shape in self.shapes(schema):
            if (values := _values(shape)) is not None:
                names.extend(repr(value)[:40] for value in values)
            elif shape.get("type") == "object":
                names.append(shape.get("title", "dict") if "properties" in shape else "dict")
            else:
                kind = shape.get("type", "anything")
                names.append(shape.get("format") or _WORDS.get(kind, "list" if kind == "array" else kind))
        return " | ".join(dict.fromkeys(names))


def _hint(key: str, wanted: Schema) -> str:
    return f".{did_you_mean(key, wanted.get(_NAMES, ()))}".rstrip(".")


def _member(shape: Schema, key: str | int) -> tuple[str | int, Any] | None:
    if "type" not in shape and _values(shape) is None:
        return key, ANYTHING
    if isinstance(key, int):
        if shape.get("type") != "array" or key >= shape.get("maxItems", key + 1):
            return None
        leading = shape.get("prefixItems", ())
        return key, leading[key] if key < len(leading) else shape.get("items", ANYTHING)
    if shape.get("type") != "object":
        return None
    key = key if key in shape.get("properties", ()) else shape.get(_NAMES, {}).get(key, key)
    if key in shape.get("properties", ()):
        return key, shape["properties"][key]
    others = shape.get("additionalProperties", "properties" not in shape)
    return None if others is False else (key, ANYTHING if others is True else others)


def _values(shape: Schema) -> list[Any] | None:
    return [shape["const"]] if "const" in shape else shape.get("enum")


def _is_kind_of(given: Schema, wanted: Schema) -> bool:
    ours, theirs = _values(given), _values(wanted)
    if ours is not None and theirs is not None:
        return all(value in theirs for value in ours)
    kinds = given.get("type"), wanted.get("type")
    if None in kinds or kinds == ("integer", "number"):
        return True
    if kinds == ("string", "number"):
        return given.get("format") == "decimal"
    formats = given.get("format"), wanted.get("format")
    clash = all(formats) and str(formats[0])[:4] != str(formats[1])[:4]  # date fits date-time, uuid4 uuid.
    return kinds[0] == kinds[1] and not clash
