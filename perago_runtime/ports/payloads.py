"""Params and results as Conductor treats them: it may move them away, reorder them, or fail to index them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from perago_runtime.authoring.codecs.problems import locate
from perago_runtime.errors import NotFound, PeragoError, TaskInputError
from perago_runtime.ports import directions
from perago_runtime.ports.orchestrator import Json, Offloaded, Orchestrator, Run, TaskRecord
from perago_runtime.ports.stamp import compact_json

ALWAYS_INDEXED = 200 * 1024
"""Bytes of JSON whose words fit PostgreSQL's 1 MiB, whatever they are."""
SLIGHT = 8 * 1024
"""A result of this size fits in the room that `Orchestrator.can_index` leaves."""

_NUL = "\\u0000"
_OUTPUT_OF = re.compile(r"\$\{([^.{}]+)\.output")


def if_readable(payload: Json) -> Json:
    """For a caller to whom a payload that is out of reach may safely look empty."""
    return {} if isinstance(payload, Offloaded) else payload


def in_order(value: Any, template: Any) -> Any:
    """`value`, with keys in the order of the template that Conductor filled it from, and then shuffled."""
    if isinstance(value, dict) and isinstance(template, dict):
        return value and {k: in_order(value[k], template.get(k)) for k in template | value if k in value}
    if isinstance(value, list) and isinstance(template, list) and len(value) == len(template):
        return list(map(in_order, value, template))
    return value


async def with_its_input(orchestrator: Orchestrator, run: Run) -> Run:
    """Raises while its input is out of reach, if a later try may succeed."""
    if not (isinstance(run.input, Offloaded) and run.input.cause):
        return run
    if isinstance(input := (await orchestrator.run(run.id)).input, Offloaded) and input.cause:
        raise input.cause
    return replace(run, input=input)


async def as_meant(orchestrator: Orchestrator, run: Run, task: TaskRecord) -> TaskRecord:
    """The task, with those parts of its input that another run holds."""
    given = task.input.get(directions.KEY)
    if isinstance(given, Mapping) and isinstance(step_id := given.get("step_params"), str):
        # A rollback's plan names a step's task in place of params and a result that are large.
        step = await orchestrator.task(step_id)
        input = {**task.input, directions.KEY: {**given, "step_params": step.input.get("params") or {}}}
        if input.get("params") == step_id:
            input["params"] = step.output.get("result")
        return replace(task, input=input)
    if ".follow_up." in run.name and run.correlation and task.input.get("params"):
        with suppress(NotFound):  # The template of a follow-up's params is in the run that started it.
            for start in (await orchestrator.run(run.correlation)).tasks:
                request = if_readable(start.input).get("startWorkflow")
                if isinstance(request, Mapping) and request.get("name") == run.name:
                    return replace(task, input=in_order(task.input, request.get("input")))
    return task


async def check_params(orchestrator: Orchestrator, root: str, params: object) -> None:
    if problem := await _problem(orchestrator, root, params, []):
        raise TaskInputError(problem[1], code="invalid_params")


def is_doubtful(text: str) -> bool:
    """Whether a result with this JSON calls for `check_indexable`. Few do."""
    return len(text.encode()) > SLIGHT or _NUL in text


async def check_indexable(orchestrator: Orchestrator, task: TaskRecord, result: Json) -> None:
    """Conductor would store such a result, and then never deliver a task that is given it."""
    run = await orchestrator.run(task.workflow_id)
    partners = {each for group in _read_together(run.definition) if task.reference in group for each in group}
    beside = [task.input, if_readable(run.input)]
    beside += [if_readable(t.output) for t in run.tasks if t.reference in partners]
    if problem := await _problem(orchestrator, "result", result, beside):
        has_nul, reason = problem
        raise PeragoError(
            f"{reason} Nothing was published.", code="bad_result" if has_nul else "result_too_large"
        )


async def _problem(
    orchestrator: Orchestrator, root: str, value: object, beside: list[Json]
) -> tuple[bool, str] | None:
    """Whether a NUL is to blame, and the reason. Back ends differ, so the server itself is asked."""
    payload = {"value": value, "beside": beside}
    text = compact_json(payload)
    size, nul = len(text.encode(errors="replace")), next(_nuls(value), None) if _NUL in text else None
    if (nul is None and size <= ALWAYS_INDEXED) or await orchestrator.can_index(payload):
        return None
    if nul is not None:
        return True, (
            f"{locate(root, nul)} holds a NUL character, which Conductor cannot keep in PostgreSQL. "
            "Remove it, or encode the text, for example as base64."
        )
    return False, (
        f"There are too many different words in the {root} for Conductor's index in PostgreSQL: "
        f"{size:,} bytes of JSON, counting what is stored beside it. Up to 200 KiB always fits. "
        "Pass bulk data as files in a folder."
    )


def _nuls(value: object, path: tuple[object, ...] = ()) -> Iterator[tuple[object, ...]]:
    if isinstance(value, str) and "\0" in value:
        yield path
    elif isinstance(value, Mapping | list | tuple):
        for key, member in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _nuls(key, (*path, key))
            yield from _nuls(member, (*path, key))


def _read_together(part: object) -> Iterator[set[str]]:
    """For each task of a definition, the references whose outputs meet in its input."""
    if isinstance(part, Mapping | list):
        for key, member in part.items() if isinstance(part, Mapping) else enumerate(part):
            if key in ("inputParameters", "outputParameters"):
                yield set(_OUTPUT_OF.findall(compact_json(member)))
            else:
                yield from _read_together(member)
