"""A map's lead: its params, the type of its result, and what can be refused before a run."""

from __future__ import annotations

from typing import Any

from perago_runtime.authoring.codecs.schemas import Schema
from perago_runtime.authoring.declaring.references import references_in
from perago_runtime.authoring.declaring.steps import MapStep, writes
from perago_runtime.authoring.places.filling import check_apart
from perago_runtime.authoring.places.templates import stand_in
from perago_runtime.errors import PeragoError, TaskDefinitionError
from perago_runtime.protocol.maps.order import MapOrder
from perago_runtime.workflows.compiler.bindings import Bindings, Value, as_json
from perago_runtime.workflows.compiler.footprints import known_values, own_fields
from perago_runtime.workflows.compiler.types import ANYTHING, NULL, WRITTEN, or_null, record

COUNTS = ("total", "ran", "kept", "removed", "failed")
_OBJECT = {"type": "object"}


def order_of(step: MapStep, bindings: Bindings, /, **more: object) -> dict[str, Any]:
    """As a template. `more` are its literal fields that only the compiler knows."""
    params, shared = bindings.render({} if step.params is None else step.params)
    over, listed = bindings.render(step.over)
    _check_types(step, bindings, shared, listed)
    _check_parts(step)
    literal: dict[str, object] = {
        "task": step.task.name,
        "pattern": step.pattern,
        "exclude": step.exclude,
        "field": step.field,
    }
    literal |= {"on_error": step.on_error, **more}
    template, _ = bindings.render({name: value for name, value in literal.items() if value})
    return {**template, "params": params, **({} if step.pattern else {"over": over})}


def result_of_map(reference: str, step: MapStep, of_a_part: Schema, *, with_results: bool) -> Value:
    fields: Schema = {name: {"type": "integer"} for name in COUNTS}
    if with_results:
        result = or_null(of_a_part) if step.on_error == "skip" else of_a_part
        fields["results"] = {"type": "array", "items": result}
        fields["keys"] = {"type": "array", "items": {"type": "object"}}
    named = record("a map's result", **dict.fromkeys((*COUNTS, "results", "keys"), ANYTHING))
    return Value(f"{reference}.output.result", named | {"properties": fields})


def _check_types(step: MapStep, bindings: Bindings, shared: Schema, listed: Schema) -> None:
    types, codec = bindings.types, step.task.params
    if codec.empty:
        raise TaskDefinitionError(
            f"{step.task.name} takes no params, so a part could not tell which it is. Add them."
        )
    if problem := types.misfit({"anyOf": [s for s in types.shapes(shared) if s != NULL]}, _OBJECT, "params"):
        raise TaskDefinitionError(f"{problem}. Each part's fields are laid over them.")
    wanted_fields, brought = step.task.templates.fields(mapped=True), own_fields(step)
    if codec.type in (None, dict, dict[str, Any]) and brought and isinstance(step.params, dict | None):
        for name in set(wanted_fields) - {*brought, *shared["properties"]}:
            raise TaskDefinitionError(
                f"{{{name}}} would have no value, since a part brings only {', '.join(brought)}. Use that "
                "name in over=, or give it in params=."
            )
    own: list[Schema] = [{"properties": dict.fromkeys(brought or (), ANYTHING), WRITTEN: True}]
    if not step.pattern:
        wanted = {"type": "array", "items": ANYTHING if step.field else _OBJECT}
        if problem := types.misfit(listed, wanted, "over"):
            hint = (
                ""
                if step.field or NULL in types.shapes(listed)
                else ' For plain values, write over={"field": LIST}.'
            )
            raise TaskDefinitionError(f"{problem}.{hint}")
        lists = types.shapes(listed)
        members = [m for each in lists for m in each.get("prefixItems", [each.get("items", ANYTHING)])[:50]]
        own = [{"properties": {step.field: each}, WRITTEN: True} if step.field else each for each in members]
    for fields in (shape for each in own for shape in types.shapes(each)):
        for common in (shape for shape in types.shapes(shared) if shape != NULL):
            if "properties" in fields and "properties" in common:
                is_written = fields.get(WRITTEN) and (common.get(WRITTEN) or not common["properties"])
                both = {
                    "type": "object",
                    "properties": common["properties"] | fields["properties"],
                    WRITTEN: is_written,
                }
                bindings.check(both, codec, "a part's params", strict=step.task.strict_params)


def _check_parts(step: MapStep) -> None:
    templates = step.task.templates
    fields = templates.fields(mapped=True)
    try:
        if step.pattern or list(references_in(step.given)):
            known = known_values(step, fields)
            two = [
                templates.places.filled({f: stand_in(side + f) for f in fields} | known).area for side in "ab"
            ]
            if writes(step.task) and two[0] and two[1] and two[0].meets(two[1]):
                raise PeragoError(
                    f"any two parts could own the same file in {templates.places.area}. Put a part's field "
                    'in the prefix, as in "clean/{day}", or in each glob of `include`.',
                    code="parts_overlap",
                )
            return
        order = MapOrder(step="", task="", taskdef={}, over=as_json(step.over), field=step.field)
        listed, common = order.listed(), as_json(step.params or {})
        # With "skip", a part whose params do not fit is the run's to pass over.
        filled = [templates.fill(common | each, fields).places for each in listed if step.on_error == "fail"]
        if writes(step.task):
            check_apart(filled, listed, derived=templates.derived, location=None)
    except PeragoError as error:
        code = error.code if error.code in ("parts_overlap", "too_many_parts") else None
        raise TaskDefinitionError(error.reason, code=code) from None
