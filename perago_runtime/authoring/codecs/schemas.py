"""From an annotation to its validator and its JSON Schema, and the reading of such a schema."""

from __future__ import annotations

import functools
import operator
import sys
import types
import typing
from collections.abc import Iterable, Iterator
from typing import Any

import typing_extensions
from pydantic import TypeAdapter

Schema = dict[str, Any]


def adapter_for(annotation: Any) -> TypeAdapter[Any]:
    """A validator for `annotation`."""
    return TypeAdapter(annotation if sys.version_info >= (3, 12) else _backport(annotation, ()))


def _backport(annotation: Any, enclosing: tuple[Any, ...]) -> Any:
    """Pydantic refuses Python 3.11's own TypedDict, so rebuild each with the one that it accepts."""
    if typing.is_typeddict(annotation) and annotation not in enclosing:
        fields = {}
        for name, hint in typing.get_type_hints(annotation, include_extras=True).items():
            field = _backport(hint, (*enclosing, annotation))
            is_marked = typing.get_origin(field) in (typing.Required, typing.NotRequired)
            is_plain = is_marked or name in annotation.__required_keys__
            fields[name] = field if is_plain else typing.NotRequired[field]
        make: Any = typing_extensions.TypedDict
        rebuilt = make(annotation.__name__, fields)
        if hasattr(annotation, "__pydantic_config__"):
            rebuilt.__pydantic_config__ = annotation.__pydantic_config__
        return rebuilt
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    replaced = tuple(_backport(argument, enclosing) for argument in arguments)
    if all(map(operator.is_, arguments, replaced)):
        return annotation
    if origin is types.UnionType:
        return functools.reduce(operator.or_, replaced)
    return origin[replaced if len(replaced) > 1 else replaced[0]]


def alternatives(schemas: Iterable[Any], definitions: Schema) -> Iterator[Schema]:
    """The plain schemas that a value may match: references followed, and unions taken apart."""
    pending, followed = list(schemas), set()
    while pending:
        schema = pending.pop()
        if not isinstance(schema, dict):
            if schema is True:
                yield {}
        elif reference := schema.get("$ref"):
            if reference not in followed:
                followed.add(reference)
                pending.append(definitions.get(reference.rpartition("/")[2], {}))
        elif branches := schema.get("anyOf") or schema.get("oneOf"):
            pending.extend(branches)
        else:
            yield schema


def allows(schema: Schema, json_type: str) -> bool:
    """Whether a plain schema admits "null", "object" or "array"."""
    if "const" in schema or "enum" in schema:
        return json_type == "null" and None in schema.get("enum", [schema.get("const")])
    declared = schema.get("type", json_type)
    return json_type in declared if isinstance(declared, list) else bool(declared == json_type)
