"""Checking a finished value against its type. Pydantic checks neither assignments nor defaults.

Validating it again would not do: validators that parse or transform expect input, not their own output. So
the type's validator is rebuilt to ask only whether each part is of its type and within its constraints.
"""

from __future__ import annotations

import copy
import dis
import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import PydanticKnownError, SchemaValidator, core_schema

from perago_runtime.authoring.codecs.leaves import fields_of, with_fields

_Node = Any
_Handler = Callable[[Any], Any]

_CHILDREN = ("steps", "choices", "fields", "definitions")
_FOR_INPUT = ("validation_alias", "on_error", "serialization")
_WRONG_TYPE = ("_type", "_parsing", "is_instance_of")


class Fitting:
    def __init__(self, adapter: TypeAdapter[Any], *, asks_validators: bool) -> None:
        """With `asks_validators`, validators that only check may object too, and models are not copied."""
        self._asks_validators = asks_validators
        self._validator = SchemaValidator(self._rebuilt(adapter.core_schema))

    def fitted(self, value: object) -> Any:
        """A copy in which each part has its declared type, as 2.0 becomes 2. Raises `ValidationError`."""
        return self._validator.validate_python(value, strict=False)

    def _rebuilt(self, node: _Node) -> _Node:
        if isinstance(node, list | tuple):
            return type(node)(map(self._rebuilt, node))
        if not isinstance(node, dict):
            return node
        if not isinstance(node.get("type"), str):
            return {name: self._rebuilt(child) for name, child in node.items()}
        if (new := self._replacement(node)) is None:
            new = {
                key: self._rebuilt(child) if key.endswith("schema") or key in _CHILDREN else child
                for key, child in node.items()
                if key not in (*_FOR_INPUT, "ref")
            }
        if node.get("serialization", {}).get("type") == "any":  # A subclass's fields are written too.
            new = core_schema.chain_schema([new, _anything(self._asks_validators)])
        if "ref" not in node:
            return new
        ref = node["ref"]
        return core_schema.chain_schema([new], ref=ref) if "ref" in new else new | {"ref": ref}

    def _replacement(self, node: _Node) -> _Node | None:
        inner = node.get("schema", core_schema.any_schema())
        match node["type"]:
            case "model" | "dataclass":
                return self._instance(node)
            case "any":  # Or SkipValidation, whose serializer still knows the type.
                declared = node.get("serialization", {}).get("schema")
                return self._rebuilt(declared) if declared else _anything(self._asks_validators)
            case "json":
                return self._rebuilt(inner)
            case "generator":
                return self._rebuilt({key: node[key] for key in node.keys() - {"ref"}} | {"type": "list"})
            case "function-before" | "function-after" | "function-wrap" | "function-plain":
                return self._function(node, inner)
        return None

    def _function(self, node: _Node, inner: _Node) -> _Node | None:
        function = node["function"]["function"]
        origin = getattr(function, "func", function)
        is_pydantics = str(getattr(origin, "__module__", "")).partition(".")[0] == "pydantic"
        is_after = node["type"] == "function-after"
        if node["type"] == "function-before" or getattr(origin, "__qualname__", "").startswith("PathType."):
            return self._rebuilt(inner)  # The second is about the disk, which has changed since.
        # With a serializer beside it, a validator may well turn the value into something else.
        is_paired = "serialization" in node or ("serialization" in inner and inner["type"] != "model")
        if is_pydantics and not (is_after and "serialization" in node):
            return None
        if is_paired:
            return core_schema.no_info_wrap_validator_function(_of_any_type, self._rebuilt(inner))
        if not (is_after and self._asks_validators and _only_checks(origin)):
            return self._rebuilt(inner)

        def ask(value: object, info: object) -> object:
            try:
                function(copy.copy(value), *([info] if node["function"]["type"] == "with-info" else []))
            except (ValueError, AssertionError):
                raise
            except Exception:  # Such as a private attribute that was never set. That is no objection.
                return value
            return value

        return core_schema.with_info_after_validator_function(ask, self._rebuilt(inner))

    def _instance(self, node: _Node) -> _Node:
        kind, body, is_root = node["cls"], node["schema"], node.get("root_model", False)
        while not is_root and "fields" not in body and "schema" in body:  # Validators of the whole input.
            body = body["schema"]
        declared = [{"name": "root", "schema": body}] if is_root else body.get("fields", [])
        if isinstance(declared, dict):
            declared = [{"name": name, **field} for name, field in declared.items()]
        fields = {field["name"]: self._field(field) for field in declared if not field.get("init_only")}

        def check(value: Any, handler: _Handler) -> object:
            given = fields_of(value)
            if given is None and isinstance(value, Mapping):
                return TypeAdapter(kind).validate_python(value, by_name=True)
            if given is None or not (isinstance(value, kind) or given.keys() == fields.keys()):
                raise PydanticKnownError("model_type", {"class_name": kind.__name__})
            fitted = handler(given)
            return value if self._asks_validators else with_fields(value, fitted)

        allows_extras = node.get("config", {}).get("extra_fields_behavior") == "allow"
        extras = body.get("extras_schema", core_schema.any_schema())
        schema = core_schema.typed_dict_schema(
            fields,
            extra_behavior="allow" if allows_extras else "ignore",
            extras_schema=self._rebuilt(extras) if allows_extras else None,
            config=node.get("config"),
        )
        return core_schema.no_info_wrap_validator_function(check, schema)

    def _field(self, field: _Node) -> core_schema.TypedDictField:
        if field.get("serialization_exclude"):  # It is no part of the result.
            return core_schema.typed_dict_field(core_schema.any_schema(), required=False)
        schema = field["schema"]
        return core_schema.typed_dict_field(self._rebuilt(schema), required=schema["type"] != "default")


def _only_checks(validator: object) -> bool:
    """Whether it plainly returns what it is given. One that transforms may rightly refuse its own output."""
    code = getattr(inspect.unwrap(validator), "__code__", None) if callable(validator) else None
    if code is None:
        return False
    steps, unchanged = list(dis.get_instructions(code)), set(code.co_varnames[: code.co_argcount])
    for step in steps:
        if step.opname == "STORE_ATTR":
            return False
        if step.opname.startswith("STORE_"):
            unchanged -= set(step.argval) if isinstance(step.argval, tuple) else {step.argval}
    return all(
        before.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and before.argval in unchanged
        for before, step in itertools.pairwise(steps)
        if step.opname.startswith("RETURN_")
    )


def _of_any_type(value: object, handler: _Handler) -> object:
    try:
        handler(value)
    except ValidationError as error:
        if not all(each["type"].endswith(_WRONG_TYPE) for each in error.errors()):
            raise
    return value


@functools.cache
def _anything(asks_validators: bool) -> _Node:
    """Where no type is declared, a model must still fit its own."""

    @functools.lru_cache(maxsize=64)
    def fitting(model: type) -> Fitting:
        return Fitting(TypeAdapter(model), asks_validators=asks_validators)

    def check(value: object) -> object:
        if isinstance(value, BaseModel):
            return fitting(type(value)).fitted(value)
        if isinstance(value, dict):
            return dicts.validate_python(value)
        if isinstance(value, list | tuple):
            items = lists.validate_python(value)
            return items if isinstance(value, list) else value
        return value

    schema = core_schema.no_info_plain_validator_function(check)
    dicts = SchemaValidator(core_schema.dict_schema(values_schema=schema))
    lists = SchemaValidator(core_schema.list_schema(schema))
    return schema
