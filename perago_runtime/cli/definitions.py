"""`perago check`, `extract` and `register`."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from perago_runtime.authoring.taskdef import definition_warnings, render_taskdef
from perago_runtime.authoring.workflow import Workflow, declared
from perago_runtime.cli.arguments import AsJson, DryRun, Embedded, Strict, Targets
from perago_runtime.cli.frame import FAILED, load_targets, open_backends
from perago_runtime.cli.output import note, print_json, say, warn
from perago_runtime.cli.params import read_params
from perago_runtime.errors import PeragoError, TaskDefinitionError, UsageError
from perago_runtime.protocol.names import Location
from perago_runtime.text import read_text
from perago_runtime.workflows.compiler.assembly import Compiled, compile_workflow
from perago_runtime.workflows.compiler.doubts import workflow_warnings
from perago_runtime.workflows.schedules import schedule_for, schedule_name


@dataclass(frozen=True, slots=True)
class Definitions:
    taskdefs: list[dict[str, Any]]
    warnings: list[str]
    workflows: dict[Workflow, Compiled] = field(default_factory=dict)

    @property
    def names(self) -> dict[str, list[str]]:
        tasks = [taskdef["name"] for taskdef in self.taskdefs]
        return {"tasks": tasks, "workflows": [flow.name for flow in self.workflows]}

    @property
    def labels(self) -> list[str]:
        return [*self.names["tasks"], *(f"workflow {name}" for name in self.names["workflows"])]

    @property
    def all_taskdefs(self) -> list[dict[str, Any]]:
        return [*self.taskdefs, *(each.builtin_taskdef for each in self.workflows.values())]

    @property
    def workflowdefs(self) -> list[dict[str, Any]]:
        """A workflow comes after all that its runs may start."""
        return [part for each in self.workflows.values() for part in (*each.companions, each.definition)]


def check(targets: Targets = None, strict: Strict = False, as_json: AsJson = False) -> int:
    """Validate tasks and workflows, with no server.

    \b
    Example:
      perago check workers --strict
    """
    try:
        found, error = read_definitions(targets), None
    except TaskDefinitionError as wrong:
        found, error = Definitions([], []), wrong.describe()
        note(f"error: {error}")
    ok = error is None and not (strict and found.warnings)
    if as_json:
        print_json({"ok": ok, **found.names, "warnings": found.warnings, "error": error})
    elif ok:
        say("\n".join(f"ok: {name}" for name in found.labels))
    return 0 if ok else FAILED


def extract(
    output: Annotated[
        Path,
        typer.Option("-o", "--output", metavar="FILE.json|DIR", help="A file, or a folder to get one each."),
    ],
    targets: Targets = None,
    only_check: Annotated[
        bool, typer.Option("--check", help="Write nothing, and fail if a file is stale.")
    ] = False,
    strict: Strict = False,
    as_json: AsJson = False,
) -> int:
    """Write Conductor's definitions as JSON files.

    \b
    Example:
      perago extract workers -o taskdefs
    """
    found = read_definitions(targets, strict=strict)
    files: dict[Path, object]
    if output.suffix.lower() == ".json" and not output.is_dir():
        documents = [*found.all_taskdefs, *found.workflowdefs]
        files = {output: documents[0] if len(documents) == 1 else documents}
    else:
        files = {
            output / f"{quote(taskdef['name'], safe='')}.json": taskdef for taskdef in found.all_taskdefs
        }
        files |= {output / f"{each['name']}.workflow.json": each for each in found.workflowdefs}
    stale = [path for path, document in files.items() if not _holds(path, document)]
    for path in stale:
        if only_check:
            note(f"{path} is missing or stale. Run this again without --check.")
        else:
            _write(path, files[path])
    if as_json:
        print_json({"files": list(map(str, files)), "stale": list(map(str, stale))})
    elif not only_check:
        say("\n".join(map(str, files)))
    return FAILED if only_check and stale else 0


async def register(
    targets: Targets = None,
    on: Annotated[
        str | None, typer.Option("--on", metavar="LOCATION", help="Where scheduled runs are to work.")
    ] = None,
    params: Annotated[
        str | None, typer.Option("--params", metavar="JSON|@FILE", help="The params of scheduled runs.")
    ] = None,
    domain: Annotated[
        str | None, typer.Option("--domain", metavar="NAME", help="The task domain of scheduled runs.")
    ] = None,
    dry_run: DryRun = False,
    strict: Strict = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Create or replace the definitions in Conductor.

    Runs that are under way keep the definitions that they started with.

    \b
    Example:
      perago register workers
    """
    found = read_definitions(targets, strict=strict)
    scheduled = [flow.name for flow in found.workflows if declared(flow).options.schedule]
    if (on or params or domain) and not scheduled:
        raise UsageError("--on, --params and --domain are for workflows with a schedule, and there is none.")
    location, given = Location.parse(on) if on else None, None if params is None else read_params(params)
    async with open_backends(embedded=embedded) as backends:
        where = "Conductor" if backends.conductor_url else "the embedded back end"
        if scheduled and not backends.conductor_url:
            warn("The embedded back end keeps schedules, but never fires one.")
        orchestrator, schedules = backends.orchestrator, {}
        for flow in found.workflows:  # First, so that a mistake in one leaves everything as it was.
            existing = await orchestrator.schedule(name := schedule_name(flow))
            if wanted := schedule_for(flow, existing, on=location, params=given, domain=domain) or existing:
                schedules[name] = wanted if flow.name in scheduled else None
        if not dry_run:
            await orchestrator.register(found.all_taskdefs)
            await orchestrator.register_workflows(found.workflowdefs)
            for name, schedule in schedules.items():
                await orchestrator.set_schedule(name, schedule)
    if as_json:
        print_json({**found.names, "schedules": scheduled, "registered": not dry_run})
    else:
        for label in [*found.labels, *(f"the schedule of {name}" for name in scheduled)]:
            say(f"{'would register' if dry_run else 'registered'} {label} with {where}")


def read_definitions(targets: list[str] | None, *, strict: bool = False) -> Definitions:
    loaded = load_targets(targets)
    found = Definitions(
        [render_taskdef(task) for task in loaded.tasks],
        [*chain(*map(definition_warnings, loaded.tasks), *map(workflow_warnings, loaded.workflows))],
        {flow: compile_workflow(flow) for flow in loaded.workflows},
    )
    for warning in found.warnings:
        warn(warning)
    if strict and found.warnings:
        raise PeragoError(
            "Nothing was done. Mend the warnings, or leave out --strict.", code="strict_warnings"
        )
    return found


def _holds(path: Path, document: object) -> bool:
    """Compared as JSON, since git or an editor may have changed the line ends."""
    try:
        return bool(json.loads(read_text(path, limit=64 * 1024 * 1024)) == document)
    except (UsageError, ValueError):
        return False


def _write(path: Path, document: object) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(document, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}. Choose another --output.") from None
