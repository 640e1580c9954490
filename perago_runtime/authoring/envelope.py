"""The JSON Schemas of a task's input and output, as a TaskDef carries them."""

from __future__ import annotations

import copy
from typing import Any

from perago_runtime.authoring.schemas import Schema
from perago_runtime.authoring.task import TaskDefinition

# Only these keywords hold schemas. Everything else (defaults, examples, names) is the author's data.
_ONE_SCHEMA = {"items", "additionalProperties", "propertyNames", "contains", "contentSchema", "not"}
_SCHEMA_LIST = {"anyOf", "oneOf", "allOf", "prefixItems"}
_SCHEMA_MAP = {"properties", "patternProperties"}


def input_schema(definition: TaskDefinition) -> Schema:
    """The schema of `{"workspace", "params"}`."""
    inliner = _Inliner(definition.params.schema, closed=definition.strict_params)
    properties = {"params": _NOTHING.copy() if definition.params.empty and inliner.closed else inliner.root()}
    if workspace := definition.workspace:
        required = ["repository", "branch"] if workspace.read_only else ["repository", "branch", "ref"]
        properties = {"workspace": _workspace(["refType", "ref_type"], required), **properties}
    required = [key for key in properties if key != "params" or not definition.params.empty]
    return _object(properties, required, inliner, closed=False)


def output_schema(definition: TaskDefinition) -> Schema:
    """The schema of `{"workspace", "result"}`."""
    inliner = _Inliner(definition.result.schema, closed=True)
    result = inliner.root()
    if definition.result.empty:
        result = _NOTHING.copy()
    elif definition.result.accepts_none:
        # None travels as `{}`.
        result["anyOf"] = [
            _NOTHING.copy() if branch == {"type": "null"} else branch for branch in result.get("anyOf", [{}])
        ]
    properties = {"result": result}
    if definition.workspace:
        properties = {
            "workspace": _workspace(["refType"], ["repository", "branch", "refType", "ref"]),
            **properties,
        }
    return _object(properties, list(properties), inliner, closed=True)


_NOTHING: Schema = {"type": "object", "additionalProperties": False}


def _object(properties: Schema, required: list[str], inliner: _Inliner, *, closed: bool) -> Schema:
    schema = {
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": not closed,
    }
    return schema | {"$defs": inliner.recursive} if inliner.recursive else schema


def _workspace(ref_type_keys: list[str], required: list[str]) -> Schema:
    return {
        "additionalProperties": False,
        "properties": {
            "repository": {"minLength": 1, "type": "string"},
            "branch": {"minLength": 1, "type": "string"},
            **{key: {"const": "commit", "type": "string"} for key in ref_type_keys},
            "ref": {"minLength": 1, "type": "string"},
        },
        "required": required,
        "type": "object",
    }


class _Inliner:
    """Rewrites pydantic's schema: references inlined, and no titles or class docstrings.

    Attributes:
        closed: Whether models refuse fields that they do not declare.
        recursive: The definitions that contain themselves, and so are still referred to.
    """

    def __init__(self, schema: Schema, *, closed: bool) -> None:
        self._schema = copy.deepcopy(schema)
        self._definitions: Schema = self._schema.pop("$defs", {})
        self.closed = closed
        self.recursive: Schema = {}

    def root(self) -> Schema:
        """The whole schema, rewritten."""
        rewritten: Schema = self._rewrite(self._schema, ())
        return rewritten

    def _rewrite(self, schema: Any, enclosing: tuple[str, ...]) -> Any:
        if not isinstance(schema, dict):
            return schema
        rewritten: Schema = {}
        for keyword, value in schema.items():
            if keyword in _ONE_SCHEMA:
                rewritten[keyword] = self._rewrite(value, enclosing)
            elif keyword in _SCHEMA_LIST:
                rewritten[keyword] = [self._rewrite(each, enclosing) for each in value]
            elif keyword in _SCHEMA_MAP:
                rewritten[keyword] = {key: self._rewrite(each, enclosing) for key, each in value.items()}
            elif keyword == "discriminator":
                # Its mapping points at definitions, which are gone.
                rewritten[keyword] = (
                    {"propertyName": value["propertyName"]} if isinstance(value, dict) else value
                )
            elif keyword != "title":
                rewritten[keyword] = value
        if "properties" in rewritten:
            rewritten.pop("description", None)
            rewritten.setdefault("additionalProperties", not self.closed)
        return self._follow(rewritten, enclosing)

    def _follow(self, schema: Schema, enclosing: tuple[str, ...]) -> Schema:
        name = schema.get("$ref", "").removeprefix("#/$defs/")
        if name not in self._definitions:
            return schema
        if name in enclosing or name in self.recursive:
            if name not in self.recursive:
                self.recursive[name] = {}  # Stops the descent on the next line.
                self.recursive[name] = self._rewrite(self._definitions[name], (name,))
            return schema
        del schema["$ref"]
        target: Schema = self._rewrite(self._definitions[name], (*enclosing, name))
        return target | schema
