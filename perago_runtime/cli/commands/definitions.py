"""`perago check`, `extract`, `register` and `graph`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from perago_runtime.cli.arguments import AsJson, DryRun, Embedded, Strict, Target, Targets
from perago_runtime.cli.code import open_code
from perago_runtime.cli.frame import FAILED, open_backends
from perago_runtime.cli.output import note, print_json, say, warn
from perago_runtime.cli.params import read_params
from perago_runtime.errors import PeragoError, TaskDefinitionError, UsageError
from perago_runtime.execution.pool import Children
from perago_runtime.ports.names import Location
from perago_runtime.ports.payloads import check_params
from perago_runtime.ports.wire import read_workspace
from perago_runtime.protocol.source import Source
from perago_runtime.text import read_text
from perago_runtime.workflows.definitions import Definitions, definitions_of, diagram_of
from perago_runtime.workflows.fitness import check_fitness
from perago_runtime.workflows.steering.schedules import schedule_for, schedule_name
from perago_runtime.workflows.steering.watchers import set_watcher, watcher_for, watchers_of


async def check(targets: Targets = None, strict: Strict = False, as_json: AsJson = False) -> int:
    """Validate tasks and workflows, with no server.

    \b
    Example:
      perago check workers --strict
    """
    try:
        async with open_code(targets) as code:
            found, error = await read_definitions(code), None
    except TaskDefinitionError as wrong:
        found, error = Definitions(), wrong.describe()
        note(f"error: {error}")
    ok = error is None and not (strict and found.warnings)
    if as_json:
        print_json({"ok": ok, **found.names, "warnings": found.warnings, "error": error})
    elif ok:
        say("\n".join(f"ok: {name}" for name in found.labels))
    return 0 if ok else FAILED


async def extract(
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
    async with open_code(targets) as code:
        found = await read_definitions(code, strict=strict)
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
        str | None, typer.Option("--on", metavar="LOCATION", help="Where scheduled and watched runs work.")
    ] = None,
    params: Annotated[
        str | None, typer.Option("--params", metavar="JSON|@FILE", help="The params of those runs.")
    ] = None,
    domain: Annotated[
        str | None, typer.Option("--domain", metavar="NAME", help="The task domain of those runs.")
    ] = None,
    dry_run: DryRun = False,
    strict: Strict = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Create or replace the definitions in Conductor.

    It also sets up schedules and watches. Runs under way keep the definitions that they started with.

    \b
    Example:
      perago register workers
    """
    async with open_code(targets) as code, open_backends(embedded=embedded) as backends:
        found = await read_definitions(code, strict=strict)
        scheduled, watched = found.scheduled, found.watched
        is_in_vain = not (scheduled or watched) and (on or params or domain)
        given = None if params is None else read_params(params)
        asked = on and str(Location.parse(on)), given, domain
        where = "Conductor" if backends.conductor_url else "the embedded back end"
        if scheduled and not backends.conductor_url:
            warn("The embedded back end keeps schedules, but never fires one.")
        orchestrator, schedules, watchers = backends.orchestrator, {}, {}
        # The checks first, so that a mistake in one workflow leaves everything as it was.
        _heed(await check_fitness(orchestrator, found.taskdefs, found.workflowdefs, scheduled), strict)
        await check_params(orchestrator, "params", given)
        for flow in found.workflows:
            existing = await orchestrator.schedule(name := schedule_name(flow))
            wanted = await code.ask(schedule_for, flow, existing, asked)
            if wanted or existing:
                schedules[name] = wanted
            earlier = next((dict(run.input) for run in await watchers_of(orchestrator, flow)), None)
            if flow in watched and not (on or earlier) and len(found.workflows) > 1:
                watched.remove(flow)  # It need not hold up the others.
                _heed([f"{flow} is not watched until you register it with --on REPOSITORY/BRANCH."], strict)
                continue
            wanted = await code.ask(watcher_for, flow, earlier, asked)
            if wanted:
                await Source.newest(backends, read_workspace(wanted["input"]).location)
            if wanted or earlier:
                watchers[flow] = wanted
        if is_in_vain and not (schedules or watchers):  # The command that set one up also removes it.
            raise UsageError(
                "--on, --params and --domain are for workflows with a schedule or a watch, and the code has "
                "none. Leave them out."
            )
        if not dry_run:
            await orchestrator.register(found.all_taskdefs)
            await orchestrator.register_workflows(found.workflowdefs)
            for name, schedule in schedules.items():
                await orchestrator.set_schedule(name, schedule)
            for flow, watcher in watchers.items():
                if await set_watcher(orchestrator, found.workflows[flow].definition, watcher) and watcher:
                    note(
                        f"{flow} now watches {read_workspace(watcher['input']).location}, and starts a run "
                        "there."
                    )
    ended = [f"the schedule of {n}" for n in found.workflows if not schedules.get(schedule_name(n), True)]
    for label in [*ended, *(f"the watch of {name}" for name, watcher in watchers.items() if not watcher)]:
        note(f"{'would remove' if dry_run else 'removed'} {label} from {where}")
    if as_json:
        print_json({**found.names, "schedules": scheduled, "watches": watched, "registered": not dry_run})
    else:
        standing = [f"the schedule of {name}" for name in scheduled] + [f"the watch of {n}" for n in watched]
        for label in [*found.labels, *standing]:
            say(f"{'would register' if dry_run else 'registered'} {label} with {where}")


async def graph(target: Target, as_json: AsJson = False) -> None:
    """Print a workflow as a Mermaid diagram.

    \b
    Example:
      perago graph workers/fulfil_order.py
    """
    async with open_code([target], only_one=True) as code:
        diagram = await code.ask(diagram_of)
    if as_json:
        print_json(diagram)
    else:
        say(diagram["mermaid"])


async def read_definitions(code: Children, *, strict: bool = False) -> Definitions:
    found = await code.ask(definitions_of)
    _heed(found.warnings, strict)
    return found


def _heed(warnings: list[str], strict: bool) -> None:
    for warning in warnings:
        warn(warning)
    if strict and warnings:
        raise PeragoError(
            "Nothing was done. Mend the warnings, or leave out --strict.", code="strict_warnings"
        )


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
