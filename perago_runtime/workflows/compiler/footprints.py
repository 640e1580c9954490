"""What each step owns and reads, as far as that is known before a run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product

from perago_runtime.authoring.declaring.references import Reference, parts, references_in
from perago_runtime.authoring.declaring.steps import MapStep, Step, TaskStep, writes
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.places.area import Area, meetings
from perago_runtime.authoring.places.templates import ANY, Pattern, stand_in, widest
from perago_runtime.errors import TaskDefinitionError, TaskInputError


@dataclass(frozen=True, slots=True)
class Footprint:
    name: str
    step: TaskStep
    owns: list[Area]
    """With a stand-in for each value that is not known. Two that meet are sure to overlap."""
    may_own: Area | None
    may_read: list[Area]
    """Of the run's own branch."""


@lru_cache(maxsize=4096)
def footprints(step: Step) -> list[Footprint]:
    return [_footprint(name, member) for name, member in step.members()]


def feeds(writer: Step, reader: Step) -> tuple[Footprint, Footprint] | None:
    """Who in one may write what who in the other reads."""
    for one, other in product(footprints(writer), footprints(reader)):
        if one.may_own and any(one.may_own.meets(area) for area in other.may_read):
            return one, other
    return None


def check_disjoint(pairs: Iterable[tuple[Step, Step]]) -> None:
    """For steps that may run side by side."""
    for first, second in pairs:
        for one, other in filter(_overlap, product(footprints(first), footprints(second))):
            raise TaskDefinitionError(
                f"{one.name!r} and {other.name!r} may run in parallel, and their prefixes {_shown(one)!r} "
                f"and {_shown(other)!r} overlap. Give them folders of their "
                f"own{'' if first.follow_up else ', or put one after the other'}."
            )


def check_derived(steps: Iterable[Step]) -> None:
    """In whatever order they run."""
    for pair in combinations([each for step in steps for each in footprints(step)], 2):
        for one, other in (pair, pair[::-1]):
            if one.step.task.templates.derived and _overlap(pair):
                raise TaskDefinitionError(
                    f"{one.name!r} is derived, so it replaces all of {_shown(one)!r}, and {other.name!r} "
                    f"writes there too ({_shown(other)!r}). Give each files of its own, by prefix or with "
                    "`include`."
                )


def static_pins(tasks: Iterable[TaskDefinition]) -> list[str]:
    """What a run can pin as it starts. A task pins the rest, once its params have filled their templates."""
    return sorted({e.pin for task in tasks for e in task.signature.inputs if e.pin and "{" not in e.pin})


def own_fields(step: MapStep) -> list[str] | None:
    """Those that each part brings. None for a list of objects."""
    return Pattern(step.pattern).fields if step.pattern else [step.field] if step.field else None


def _overlap(pair: tuple[Footprint, Footprint]) -> bool:
    one, other = pair
    if not (one.may_own and other.may_own and one.may_own.meets(other.may_own)):
        return False
    return any(first < len(one.owns) <= second for first, second in meetings(one.owns, other.owns))


def _shown(footprint: Footprint) -> str:
    return str(footprint.step.task.templates.places.area)


def _footprint(name: str, step: TaskStep) -> Footprint:
    templates = step.task.templates
    fields = templates.fields(mapped=isinstance(step, MapStep))
    known = known_values(step, fields)
    values = {field: known.get(field) or stand_in(_source(name, step, field)) for field in fields}
    sure = [templates.places.filled(values | part).area for part in _listed(step) or [{}]]
    loose = templates.places.filled({f: known.get(f, ANY) for f in fields})
    reads = [widest(each.area) for each in loose.inputs if each.pin is None]
    if isinstance(step, MapStep) and step.pattern:
        reads.append(Pattern(step.pattern).area)
    if not (writes(step.task) and loose.area):
        return Footprint(name, step, [], None, reads)
    return Footprint(name, step, list(filter(None, sure)), widest(loose.area), reads)


def known_values(step: TaskStep, fields: list[str]) -> dict[str, str]:
    """Of the fields that are the same in every run, and for every part."""
    if not fields:
        return {}
    if not isinstance(step, MapStep) and not list(references_in(step.params, Step)):
        with suppress(TaskInputError):
            return step.task.templates.fill(step.task.params.encode(step.params), fields).values
    varying = own_fields(step) if isinstance(step, MapStep) else []
    given = step.params if isinstance(step.params, Mapping) and varying is not None else {}
    plain = {name: value for name, value in given.items() if type(value) in (str, int)}
    return {name: str(plain[name]) for name in fields if name in plain and name not in (varying or ())}


def _listed(step: TaskStep) -> list[dict[str, str]]:
    """The plain fields of the parts that are written out."""
    if not isinstance(step, MapStep) or not isinstance(step.over, list):
        return []
    members = [{step.field: each} if step.field else each for each in step.over]
    plain = (each for each in members if isinstance(each, Mapping))
    return [{name: str(value) for name, value in each.items() if type(value) in (str, int)} for each in plain]


def _source(name: str, step: TaskStep, field: str) -> str:
    """The same for two values that are sure to be equal."""
    if isinstance(step, MapStep) and field in (own_fields(step) or [field]):
        return f"{field} in {step.pattern or name}"
    given = step.params.get(field) if isinstance(step.params, Mapping) else step.params
    if not isinstance(given, Reference):
        return f"{field} of {name}"
    _, path, label = parts(given if isinstance(step.params, Mapping) else given[field])
    return f"{name.rpartition('.')[0]}: {label.partition('.')[0].partition('[')[0]} {path}"
