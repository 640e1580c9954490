"""The JSON Schemas of a task's input and output, as a TaskDef carries them."""

from __future__ import annotations

import copy
from typing import Any

from perago_runtime.authoring.codecs.schemas import Schema
from perago_runtime.authoring.declaring.task import TaskDefinition

# Only these keywords hold schemas. Everything else (defaults, examples, names) is the author's data.
_ONE_SCHEMA = {"items", "additionalProperties", "propertyNames", "contains", "contentSchema", "not"}
_SCHEMA_LIST = {"anyOf", "oneOf", "allOf", "prefixItems"}
_SCHEMA_MAP = {"properties", "patternProperties"}

_NOTHING: Schema = {"type": "object", "additionalProperties": False}


def input_schema(definition: TaskDefinition) -> Schema:
    """The schema of `{"workspace", "params"}`."""
    inliner = _Inliner(definition.params.schema, extras=not definition.strict_params)
    takes_nothing = definition.params.empty and definition.strict_params
    properties = {"params": _NOTHING.copy() if takes_nothing else inliner.root()}
    if workspace := definition.workspace:
        required = ["repository", "branch"] if workspace.read_only else ["repository", "branch", "ref"]
        properties = {"workspace": _workspace(["refType", "ref_type"], required), **properties}
    required = [key for key in properties if key != "params" or not definition.params.empty]
    return _object(properties, required, inliner, closed=False)


def output_schema(definition: TaskDefinition) -> Schema:
    """The schema of `{"workspace", "result"}`."""
    inliner = _Inliner(definition.result.schema, extras=None)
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
        workspace = _workspace(["refType"], ["repository", "branch", "refType", "ref"])
        properties = {"workspace": workspace, **properties}
    notes = {"perago": {"type": "object"}} if definition.is_for_pipelines else {}
    return _object(properties | notes, list(properties), inliner, closed=True)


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
        recursive: The definitions that contain themselves, and so are still referred to.
    """

    def __init__(self, schema: Schema, *, extras: bool | None) -> None:
        """`extras` is every model's `additionalProperties`. None leaves it to the model."""
        self._schema = copy.deepcopy(schema)
        self._definitions: Schema = self._schema.pop("$defs", {})
        self._extras = extras
        self.recursive: Schema = {}
        for model in (self._schema, *self._definitions.values()):
            if "properties" in model:
                model.pop("description", None)

    def root(self) -> Schema:
        """The whole schema, rewritten."""
        rewritten: Schema = self._rewrite(self._schema, ())
        return rewritten

    def _rewrite(self, schema: Any, enclosing: tuple[str, ...]) -> Any:
        if not isinstance(schema, dict):
            return schema
        name = schema.get("$ref", "").removeprefix("#/$defs/")
        if name in enclosing:
            self._keep(name)
        elif name in self._definitions and name not in self.recursive:
            beside = {keyword: value for keyword, value in schema.items() if keyword != "$ref"}
            return self._rewrite(self._definitions[name] | beside, (*enclosing, name))
        rewritten = {
            keyword: self._rewrite_keyword(keyword, value, enclosing)
            for keyword, value in schema.items()
            if keyword != "title"
        }
        if "properties" in rewritten:
            declared = rewritten.get("additionalProperties", False)
            rewritten["additionalProperties"] = declared if self._extras is None else self._extras
        return rewritten

    def _rewrite_keyword(self, keyword: str, value: Any, enclosing: tuple[str, ...]) -> Any:
        if keyword in _ONE_SCHEMA:
            return self._rewrite(value, enclosing)
        if keyword in _SCHEMA_LIST:
            return [self._rewrite(each, enclosing) for each in value]
        if keyword in _SCHEMA_MAP:
            return {key: self._rewrite(each, enclosing) for key, each in value.items()}
        if keyword == "discriminator" and isinstance(value, dict):
            return {"propertyName": value["propertyName"]}  # Its mapping points at inlined definitions.
        return value

    def _keep(self, name: str) -> None:
        if name not in self.recursive:
            self.recursive[name] = {}  # Stops the descent on the next line.
            self.recursive[name] = self._rewrite(self._definitions[name], (name,))
