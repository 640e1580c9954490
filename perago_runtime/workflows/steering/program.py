"""A task or a workflow, ready to be started."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.workflow import Workflow, declared
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.authoring.places.filling import Filled
from perago_runtime.authoring.places.templates import Places
from perago_runtime.errors import UsageError
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Json, Orchestrator
from perago_runtime.ports.store import Store
from perago_runtime.ports.wire import workspace_json
from perago_runtime.ports.wishes import NO_WISHES, Wishes
from perago_runtime.protocol.derived.inputs import resolve_pins
from perago_runtime.workflows.compiler.assembly import compile_workflow
from perago_runtime.workflows.compiler.footprints import static_pins
from perago_runtime.workflows.compiler.graph import width
from perago_runtime.workflows.lone_task import lone_workflow
from perago_runtime.workflows.manifest import read_manifest, steps_of
from perago_runtime.workflows.steering.keys import check_same, start_once

NO_DELAYS = {"retryDelaySeconds": 0, "backoffJitterMs": 0}


@dataclass(frozen=True)
class Program:
    name: str
    definition: dict[str, Any]
    companions: list[dict[str, Any]]
    prefix: str | None
    """Of its folder, which for a workflow or a task with inputs is the root. None if it takes no folder."""
    is_workflow: bool = False
    width: int = 1
    """The most tasks that it has under way at once."""
    pins: list[str] = field(default_factory=list)
    """What to pin before it starts. A workflow does that itself."""


def program_for(what: TaskDefinition | Workflow, *, overrides: Mapping[str, Any] | None = None) -> Program:
    """`overrides` replace TaskDef fields in all of its tasks."""
    if isinstance(what, TaskDefinition):
        definition = lone_workflow(what, overrides=overrides)
        prefix = ("/" if what.signature.inputs else what.workspace.prefix) if what.workspace else None
        return Program(what.name, definition, [], prefix, pins=static_pins([what]))
    compiled = compile_workflow(what, overrides=overrides)
    prefix = "/" if compiled.takes_folder else None
    return Program(what.name, compiled.definition, compiled.companions, prefix, True, width(what))


def params_of(what: TaskDefinition | Workflow) -> ParamsCodec:
    return what.params if isinstance(what, TaskDefinition) else declared(what).params


def program_of(loaded: Loaded, overrides: dict[str, Any] | None = None) -> Program:
    """A question, like the next, about code that was loaded for one task or workflow."""
    return program_for(_subject(loaded), overrides=overrides)


def check_params(loaded: Loaded, params: dict[str, Any]) -> Filled:
    """Returns a lone task's places. A workflow has none of its own."""
    return check_params_of(_subject(loaded), params)


def check_params_of(what: TaskDefinition | Workflow, params: Json) -> Filled:
    if isinstance(what, TaskDefinition):
        return what.templates.fill(params, what.templates.fields())
    params_of(what).decode(params)
    return Filled(Places(), {})


def forced(program: Program, everything: bool, steps: Sequence[str]) -> bool | list[str]:
    """For `Wishes`. A child workflow's name stands for all its steps."""
    entries = [each for each in steps_of(program.definition) if each.kind in ("task", "workflow")]
    if wrong := [name for name in steps if name not in (each.name for each in entries)]:
        names = [each.name for each in entries]
        hint = did_you_mean(wrong[0], names) or f" It has: {', '.join(names)}."
        raise UsageError(f"{program.name} has no step {wrong[0]!r} to force.{hint}")
    return everything or [each.reference for each in entries if any(map(each.is_within, steps))]


async def wishes_input(
    program: Program, wishes: Wishes, store: Store, location: Location | None
) -> dict[str, Any]:
    wishes = wishes.checked()
    pins = await resolve_pins(store, set(program.pins) - wishes.pins.keys(), location)
    return replace(wishes, pins={**wishes.pins, **pins}).input()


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
    wishes: Wishes = NO_WISHES,
    on_earlier: Callable[[str], Awaitable[None]] | None = None,
) -> str:
    """Start a run for the workers to serve. Returns its id."""
    input = {"params": params} | await wishes_input(program, wishes, store, location)
    if location:
        repository = store.repository(location.repository)
        head = await repository.head(location.branch)
        # A workflow pins the head itself, when a worker gets to it.
        pinned = (await repository.resolve(ref)).id if ref else None if program.is_workflow else head
        input["workspace"] = workspace_json(location, pinned)
    if problem := await _registration_problem(program, orchestrator):
        await orchestrator.check()
        raise UsageError(f"{program.name} {problem}. Run `perago register` on it.", code="not_registered")
    if wishes.key is None:
        return await orchestrator.start(program.definition, input, domain=domain)
    run, is_new = await start_once(orchestrator, program.definition, input, wishes.key, domain)
    is_a_commit = bool(ref and location and input["workspace"]["ref"].startswith(ref))  # A branch moves on.
    check_same(run, input, wishes.key, names_a_commit=is_a_commit)
    if on_earlier and not is_new:
        await on_earlier(run.id)
    return run.id


async def _registration_problem(program: Program, orchestrator: Orchestrator) -> str | None:
    if not program.is_workflow:  # Conductor would run it with its own defaults, and say nothing.
        return None if await orchestrator.taskdef(program.name) else "is not registered"
    if (registered := await orchestrator.workflow(program.name, 1)) is None:
        return "is not registered"
    # Conductor would look for this version of the rollback only once it is needed.
    is_same = read_manifest(registered) == read_manifest(program.definition)
    return None if is_same else "has changed since it was registered, in its steps or in a task's controls"


def location_for(program: Program, on: str | None, ref: str | None, *, needs_on: bool) -> Location | None:
    if program.prefix is None:
        if on or ref:
            raise UsageError(f"{program.name} takes no folder, so leave out --on and --ref.")
        return None
    if on is None and needs_on:
        raise UsageError(f"{program.name} works on a folder. Say where with --on REPOSITORY/BRANCH.")
    return Location.parse(on or "local/main")
