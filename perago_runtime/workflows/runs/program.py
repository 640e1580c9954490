"""A task or a workflow, ready to be started."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.workflow import Workflow, declared
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.errors import UsageError
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Json, Orchestrator
from perago_runtime.ports.store import Store
from perago_runtime.ports.wire import workspace_json
from perago_runtime.workflows.compiler.assembly import compile_workflow
from perago_runtime.workflows.compiler.graph import width
from perago_runtime.workflows.lone_task import lone_workflow
from perago_runtime.workflows.manifest import read_manifest

NO_DELAYS = {"retryDelaySeconds": 0, "backoffJitterMs": 0}


@dataclass(frozen=True)
class Program:
    name: str
    definition: dict[str, Any]
    companions: list[dict[str, Any]]
    prefix: str | None
    """Of its folder, which for a workflow is the root. None if it takes no folder."""
    is_workflow: bool = False
    width: int = 1
    """The most tasks that it has under way at once."""


def program_for(what: TaskDefinition | Workflow, *, overrides: Mapping[str, Any] | None = None) -> Program:
    """`overrides` replace TaskDef fields in all of its tasks."""
    if isinstance(what, TaskDefinition):
        definition = lone_workflow(what, overrides=None if overrides is None else dict(overrides))
        return Program(what.name, definition, [], what.workspace.prefix if what.workspace else None)
    compiled = compile_workflow(what, overrides=overrides)
    prefix = "/" if compiled.takes_folder else None
    return Program(what.name, compiled.definition, compiled.companions, prefix, True, width(what))


def params_of(what: TaskDefinition | Workflow) -> ParamsCodec:
    return what.params if isinstance(what, TaskDefinition) else declared(what).params


def program_of(loaded: Loaded, overrides: dict[str, Any] | None = None) -> Program:
    """A question, like the next, about code that was loaded for one task or workflow."""
    return program_for(_subject(loaded), overrides=overrides)


def check_params(loaded: Loaded, params: dict[str, Any]) -> None:
    params_of(_subject(loaded)).decode(params)


def _subject(loaded: Loaded) -> TaskDefinition | Workflow:
    return loaded.workflows[0] if loaded.workflows else loaded.tasks[0]


async def start_registered(
    program: Program,
    orchestrator: Orchestrator,
    store: Store,
    params: Json,
    location: Location | None,
    *,
    ref: str | None = None,
    domain: str | None = None,
) -> str:
    """Start a run for the workers to serve. Returns its id."""
    input: dict[str, Any] = {"params": params}
    if location:
        repository = store.repository(location.repository)
        head = await repository.head(location.branch)
        # A workflow pins the head itself, when a worker gets to it.
        pinned = (await repository.resolve(ref)).id if ref else None if program.is_workflow else head
        input["workspace"] = workspace_json(location, pinned)
    if problem := await _registration_problem(program, orchestrator):
        await orchestrator.check()
        raise UsageError(f"{program.name} {problem}. Run `perago register` on it.", code="not_registered")
    return await orchestrator.start(program.definition, input, domain=domain)


async def _registration_problem(program: Program, orchestrator: Orchestrator) -> str | None:
    if not program.is_workflow:  # Conductor would run it with its own defaults, and say nothing.
        return None if await orchestrator.taskdef(program.name) else "is not registered"
    if (registered := await orchestrator.workflow(program.name, 1)) is None:
        return "is not registered"
    # Conductor would look for this version of the rollback only once it is needed.
    is_same = read_manifest(registered) == read_manifest(program.definition)
    return None if is_same else "has changed since it was registered"


def location_for(program: Program, on: str | None, ref: str | None, *, needs_on: bool) -> Location | None:
    if program.prefix is None:
        if on or ref:
            raise UsageError(f"{program.name} takes no folder, so leave out --on and --ref.")
        return None
    if on is None and needs_on:
        raise UsageError(f"{program.name} works on a folder. Say where with --on REPOSITORY/BRANCH.")
    return Location.parse(on or "local/main")
