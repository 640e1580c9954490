"""The JSON that tasks take and give, and the limits on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from perago_runtime.errors import PeragoError, TaskInputError
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Failed, Json, TaskRecord
from perago_runtime.ports.stamp import compact_json

MAX_OUTPUT_BYTES = 3 * 1024 * 1024
"""Conductor moves anything larger to external storage, where the next task cannot read it."""
MAX_RECORDED_BYTES = 64 * 1024
MAX_REASON = 500

_ENVELOPE_BYTES = 1024
_WORKSPACE_KEYS = {"repository", "branch", "ref", "refType", "ref_type"}
_EXAMPLE = '{"repository": "sales", "branch": "main", "ref": "<commit id>"}'


@dataclass(frozen=True, slots=True)
class WorkspaceInput:
    location: Location
    ref: str | None


def read_params(task: TaskRecord) -> Json:
    return params_or_none(task.input) or {}


def params_or_none(input: Json) -> dict[str, Any] | None:
    """None where they are null, as the result of a step that failed or was skipped is."""
    params = input.get("params", {})
    if not isinstance(params, Mapping | None):
        raise TaskInputError(
            f"params must be a JSON object, not {type(params).__name__}.", code="invalid_params"
        )
    return None if params is None else dict(params)


def read_workspace(input: Json) -> WorkspaceInput:
    given = input.get("workspace")
    if not isinstance(given, Mapping):
        raise TaskInputError(f'This task works on a folder, so its input needs "workspace": {_EXAMPLE}.')
    if unknown := sorted(set(given) - _WORKSPACE_KEYS):
        raise TaskInputError(f"workspace has the unknown key {unknown[0]!r}. Write it as {_EXAMPLE}.")
    for name in ("refType", "ref_type"):
        if given.get(name) not in (None, "commit"):
            raise TaskInputError(f'workspace.{name} must be "commit" or be left out, not {given[name]!r}.')
    location = Location(_text(given, "repository"), _text(given, "branch"))
    return WorkspaceInput(location, None if given.get("ref") is None else _text(given, "ref"))


def _text(workspace: Json, name: str) -> str:
    value = workspace.get(name)
    if not isinstance(value, str) or not value.strip():
        raise TaskInputError(
            f"workspace.{name} must be text, but it is {compact_json(value)[:40]}. "
            "Conductor turns an expression that it cannot resolve into null: check the workflow's input."
        )
    return value


def workspace_json(location: Location, ref: str | None) -> dict[str, str | None]:
    return {"repository": location.repository, "branch": location.branch, "refType": "commit", "ref": ref}


def published_ref(output: Json) -> str | None:
    """The commit that a task's output names, if any."""
    workspace = output.get("workspace")
    ref = workspace.get("ref") if isinstance(workspace, Mapping) else None
    return ref if isinstance(ref, str) else None


def check_result(result: Json, *, recorded: bool) -> str:
    """Refuse, before anything is staged, a result that could not be reported or stamped. Returns its JSON."""
    size = len((text := compact_json(result)).encode())
    if size + _ENVELOPE_BYTES > MAX_OUTPUT_BYTES:
        limit = "a task's output may have 3 MiB"
    elif recorded and size > MAX_RECORDED_BYTES:
        limit = 'on_retry="reuse" records at most 64 KiB in the commit'
    else:
        return text
    raise PeragoError(
        f"The result has {size:,} bytes of JSON, and {limit}. Nothing was published. "
        "Write bulk data to a file in the folder, and return its name.",
        code="result_too_large",
    )


def storable(text: str) -> str:
    """A reason or a log line. PostgreSQL refuses a NUL, and a run with one in its reason never ends."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def failure(error: PeragoError) -> Failed:
    """Conductor keeps 500 UTF-16 units of a reason. Cut the middle: the way out comes last."""
    units = storable(error.describe()).encode("utf-16-le", "backslashreplace")
    if len(units) > 2 * MAX_REASON:
        tail = 2 * 170
        gap = " ... ".encode("utf-16-le")
        units = units[: 2 * MAX_REASON - len(gap) - tail] + gap + units[-tail:]
    return Failed(units.decode("utf-16-le", "ignore"), error.terminal)
