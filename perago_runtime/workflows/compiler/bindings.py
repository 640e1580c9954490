"""A step's params as a Conductor template: references become expressions, and all else stays text."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import to_jsonable_python

from perago_runtime.authoring.codecs.schemas import Schema
from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.references import Condition, Reference, parts, references_in
from perago_runtime.authoring.declaring.steps import Step
from perago_runtime.errors import TaskDefinitionError, TaskInputError
from perago_runtime.workflows.compiler.constructs import Guard, expression
from perago_runtime.workflows.compiler.types import NOTHING, NULL, WRITTEN, Types, literal, or_null, record
from perago_runtime.workflows.manifest import Need


@dataclass(frozen=True)
class Value:
    """Something that a run will hold: where, as the inside of `${...}`, and of what type."""

    place: str | None
    """None for what is always empty."""
    schema: Schema
    needed: list[Need] | None = None
    """For a signal's data, which has no type: collects the fields that steps cannot do without."""

    @property
    def template(self) -> Any:
        return {} if self.place is None else expression(self.place)

    def or_none(self) -> Value:
        return Value(self.place or "workflow.input.perago_nothing", or_null(self.schema))


EMPTY = Value(None, NOTHING)

_TEXT = {"type": "string"}
TICK = record("the run", id=_TEXT, scheduled=_TEXT | {"format": "date-time"}, date=_TEXT | {"format": "date"})
ENDING = record("how a run ended", id=_TEXT, name=_TEXT, state=_TEXT, reason=or_null(_TEXT))


@dataclass
class Bindings:
    """What the references in one workflow stand for."""

    types: Types
    values: dict[object, Value] = field(default_factory=dict)

    def bind(self, params: object, codec: ParamsCodec, *, strict: bool = False) -> Any:
        """The template, once it is known to fit."""
        template, schema = self.render({} if params is None else params)
        if params is not None and codec.empty:
            raise TaskDefinitionError("it takes no params. Leave out params=, and use after= to order it.")
        wanted = self.check(schema, codec, "params", strict=strict)
        self._note_needs(params, wanted)
        if params is not None and not list(references_in(params)):
            try:
                codec.decode(as_json(params))
            except TaskInputError as error:
                raise TaskDefinitionError(error.reason) from None
        return template

    def check(self, given: Schema, codec: ParamsCodec, where: str, *, strict: bool = False) -> Schema:
        """Returns the schema of what the codec takes."""
        wanted = self.types.of(codec.type, "validation")
        # None and `{}` stand for each other on the wire.
        shapes = [NOTHING if shape == NULL else shape for shape in self.types.shapes(given)]
        shapes = [shape for shape in shapes if not (codec.accepts_none and shape.get("properties") == {})]
        if problem := self.types.misfit({"anyOf": shapes}, wanted, where, strict=strict) if shapes else None:
            maybe = " What it is given can be None." if NULL in self.types.shapes(given) else ""
            raise TaskDefinitionError(f"{problem}{'' if problem.endswith('?') else '.'}{maybe}")
        return wanted

    def condition(self, when: Condition) -> Guard:
        """Once it is known that it can be true."""
        (template, schema), (origin, path, label) = self._follow(when.reference), parts(when.reference)
        wanted = None if isinstance(when.value, Reference) else as_json(when.value)
        if (
            isinstance(when.value, Reference)
            or isinstance(wanted, dict | list | float)
            or not isinstance(template, str)
        ):
            raise TaskDefinitionError(
                f"when= compares {label} with a bool, text, a whole number or None only."
            )
        if self.types.misfit(literal(wanted), schema, label):
            is_plain = when.value is True
            raise TaskDefinitionError(
                f"when={label} is {self.types.shown(schema)}, "
                + (
                    "not a bool. Compare it, as in `== 0`, or have the step return a bool."
                    if is_plain
                    else f"so it is never {wanted!r}."
                )
            )
        if type(wanted) is int and any(each.get("type") == "number" for each in self.types.shapes(schema)):
            raise TaskDefinitionError(
                f"when= cannot compare {label}, which is a float: Conductor takes {wanted}.0 for another "
                f"value than {wanted}. Have a step compare it, and return a bool."
            )
        if (needed := self.values[origin].needed) is not None and when.value is True:
            needed.append((path, "boolean"))
        return Guard(template[2:-1], wanted if isinstance(wanted, str) else json.dumps(wanted), when.holds)

    def render(self, value: object) -> tuple[Any, Schema]:
        if isinstance(value, Reference):
            return self._follow(value)
        if isinstance(value, Condition):
            raise TaskDefinitionError(
                "a comparison is only for when=. Pass the reference, and compare in the task."
            )
        if isinstance(value, Step):
            raise TaskDefinitionError(f"params hold the step {value.name!r} itself. Add `.result` to it.")
        if list(references_in(value, Step, Condition)):
            return self._render_members(value, self.render)
        return self._render_json(as_json(value))

    def _render_json(self, value: object) -> tuple[Any, Schema]:
        return self._render_members(value, self._render_json)

    def _render_members(
        self, value: object, render: Callable[[object], tuple[Any, Schema]]
    ) -> tuple[Any, Schema]:
        if isinstance(value, Mapping):
            if wrong := [key for key in value if not isinstance(key, str)]:
                raise TaskDefinitionError(f"the keys of params must be text, not {wrong[0]!r}.")
            members = {key: render(each) for key, each in value.items()}
            fields = {key: schema for key, (_, schema) in members.items()}
            template = {key: each for key, (each, _) in members.items()}
            return template, {"type": "object", "properties": fields, WRITTEN: True}
        if isinstance(value, list | tuple):
            items = [render(each) for each in value]
            schemas = [schema for _, schema in items]
            return [each for each, _ in items], {"type": "array", "prefixItems": schemas, "items": False}
        return value.replace("${", "$${") if isinstance(value, str) else value, literal(value)

    def _follow(self, reference: Reference) -> tuple[Any, Schema]:
        origin, path, label = parts(reference)
        if (value := self.values.get(origin)) is None:
            raise TaskDefinitionError(f"{label} is a follow-up's, which nothing waits for.")
        place, schema = value.place, value.schema
        for name in path:
            key, schema = self.types.member(schema, name, label)
            place = place and place + _segment(key, label)
        return Value(place, schema).template, schema

    def _note_needs(self, params: object, wanted: Any) -> None:
        shapes = self.types.shapes(wanted)
        if len(shapes) != 1 and NULL in shapes:
            return
        required = shapes[0].get("required", ()) if len(shapes) == 1 else ()
        if isinstance(params, Reference):
            origin, path, _ = parts(params)
            if (needed := self.values[origin].needed) is not None:
                fields = [((*path, key), shapes[0]["properties"][key]) for key in required]
                needed.extend((at, self._type(of)) for at, of in fields or [(path, wanted)] * bool(path))
        elif isinstance(params, Mapping):
            for key in required:
                self._note_needs(params.get(key), shapes[0]["properties"][key])

    def _type(self, schema: Any) -> str | None:
        shapes = self.types.shapes(schema)  # A format, such as a date, has several spellings.
        return shapes[0].get("type") if len(shapes) == 1 and "format" not in shapes[0] else None


def result_of(place: str, annotation: Any, types: Types, *, empty: bool) -> Value:
    return Value(place, NOTHING if empty else types.of(annotation, "serialization", is_result=True))


def as_json(value: object) -> Any:
    try:
        plain = ParamsCodec().encode({"value": value})["value"]
    except TaskInputError as error:
        raise TaskDefinitionError(
            f"{error.reason.replace('params.value', 'params')} References may stand only in dicts and lists."
        ) from None
    shown = to_jsonable_python(value, by_alias=True, round_trip=True, serialize_unknown=True)
    if "**********" in str(shown) and shown != plain:
        raise TaskDefinitionError(
            "params hold a secret, and anybody can read a definition. Give it to the worker instead."
        )
    return plain


def _segment(key: str | int, label: str) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", key):
        return f".{key}"
    if not key or re.search(r"""[{}'"\\,$\[\]]""", key) or not key.isprintable():
        raise TaskDefinitionError(f"Conductor cannot look up the key in {label}. Pass the whole object.")
    return f"['{key}']"
