"""Conductor turns an unresolved `${...}` into null. Where null is no legal value, it means the default."""

from __future__ import annotations

from typing import Any

from perago_runtime.authoring.codecs.schemas import Schema, allows, alternatives


def drop_nulls(value: Any, schemas: list[Any], definitions: Schema) -> Any:
    """A copy of `value` without the nulls that stand for a default, at every depth.

    `schemas` are the shapes that `value` may have. A null stays if any of them has a use for it.
    """
    if not isinstance(value, dict | list):
        return value
    shapes = list(alternatives(schemas, definitions))
    if isinstance(value, list):
        arrays = [shape for shape in shapes if allows(shape, "array")]
        return [
            drop_nulls(item, [_item(array, index) for array in arrays], definitions)
            for index, item in enumerate(value)
        ]
    objects = [shape for shape in shapes if allows(shape, "object")]
    objects = [shape for shape in objects if _tags_match(shape, value)] or objects
    return {
        key: drop_nulls(item, [_member(shape, key) for shape in objects], definitions)
        for key, item in value.items()
        if item is not None or not _means_default(key, objects, definitions)
    }


def _means_default(key: str, objects: list[Schema], definitions: Schema) -> bool:
    has_default = any(
        key in shape.get("properties", ()) and key not in shape.get("required", ()) for shape in objects
    )
    members = alternatives((_member(shape, key) for shape in objects), definitions)
    return has_default and not any(allows(member, "null") for member in members)


def _tags_match(shape: Schema, value: dict[str, Any]) -> bool:
    """Tells the members of a tagged union apart."""
    return all(
        value.get(key) in (None, field["const"])
        for key, field in shape.get("properties", {}).items()
        if isinstance(field, dict) and "const" in field
    )


def _member(shape: Schema, key: str) -> Any:
    if "properties" in shape:
        return shape["properties"].get(key, False)
    if patterns := shape.get("patternProperties"):
        return {"anyOf": list(patterns.values())}
    return shape.get("additionalProperties", True)


def _item(shape: Schema, index: int) -> Any:
    leading = shape.get("prefixItems", ())
    return leading[index] if index < len(leading) else shape.get("items", True)
