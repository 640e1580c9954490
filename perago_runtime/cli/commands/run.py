"""`perago run`."""

from __future__ import annotations

import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.authoring.places.selection import Joint, Selection
from perago_runtime.authoring.places.templates import ANY, Places, widest
from perago_runtime.backends.choose import Backends
from perago_runtime.cli.arguments import (
    AllowEmpty,
    AsJson,
    Delete,
    Embedded,
    Force,
    ForceSteps,
    Labels,
    On,
    Params,
    Target,
    read_labels,
)
from perago_runtime.cli.code import open_code
from perago_runtime.cli.ending import end_with, refused
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import note, others_words, warn, warn_of_private
from perago_runtime.cli.params import read_params
from perago_runtime.cli.parts_bar import showing_parts
from perago_runtime.errors import TaskInputError, UsageError
from perago_runtime.execution.outline import Ask, Outline, files_of
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.orchestrator import TaskRecord
from perago_runtime.ports.store import CommitId
from perago_runtime.ports.wire import workspace_json
from perago_runtime.ports.wishes import Wishes
from perago_runtime.protocol.job import Services
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.telemetry.logs import CommandObserver
from perago_runtime.wording import counted
from perago_runtime.workflows.jobs import jobs_of
from perago_runtime.workflows.manifest import StepEntry, read_manifest
from perago_runtime.workflows.steering.local import answers_for, run_here
from perago_runtime.workflows.steering.program import (
    NO_DELAYS,
    Program,
    check_params,
    forced,
    program_of,
    wishes_input,
)
from perago_runtime.workspace.copying import copy_out
from perago_runtime.workspace.folders import Folders
from perago_runtime.workspace.paths.encoding import LOCALE
from perago_runtime.workspace.paths.keys import listed
from perago_runtime.workspace.sending import sending

MOST_SLOTS = 8


async def run(
    target: Target,
    params: Params = None,
    source: Annotated[
        Path | None,
        typer.Option("--from", metavar="DIR", help="First commit these files into the task's folder."),
    ] = None,
    destination: Annotated[
        Path | None, typer.Option("--to", metavar="DIR", help="Afterwards copy the task's folder here.")
    ] = None,
    delete: Delete = False,
    on: On = None,
    labels: Labels = None,
    retries: Annotated[
        bool, typer.Option("--retries", help="Retry a lone task as its controls say, with no delay.")
    ] = False,
    signals: Annotated[
        list[str] | None,
        typer.Option("--signal", metavar="NAME[=JSON]", help="Answer a workflow's signal when it opens."),
    ] = None,
    force: Force = False,
    force_steps: ForceSteps = None,
    allow_empty: AllowEmpty = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> int:
    """Run a task or a workflow to its end, with no worker.

    It needs no Conductor, and without --on it works on local/main in the embedded store.

    \b
    Example:
      perago run count.py --params '{"word": "tea"}' --from in --to out
    """
    async with open_code([target], only_one=True) as children, open_backends(embedded=embedded) as backends:
        outline, given = await children.outline(), read_params(params)
        for task in outline.tasks:
            if literal := task.places.literal_braces(task.fields):
                warn(f"{task.name}: {literal}")
        once = not outline.workflows and not retries
        program = await children.ask(program_of, NO_DELAYS | ({"retryCount": 0} if once else {}))
        answers = answers_for(program.definition, dict(map(_read_signal, signals or ())))
        _check_folders(program, source, destination, on)
        if delete and not destination:
            raise UsageError("--delete is for the folder that --to names. Add --to, or leave it out.")
        if delete and destination:
            await _check_deletable(destination, source, children.ask)
        location = Location.parse(on or "local/main")
        try:
            filled = await children.ask(check_params, given)  # Before --from commits anything.
        except TaskInputError as error:
            return end_with(refused(error), as_json=as_json, steps=program.is_workflow)

        services = Services(backends, backends.embedded_orchestrator, HeadFence(backends.settings.fence))
        steps = forced(program, force, force_steps or ())
        wishes = Wishes(steps, allow_empty, labels=read_labels(labels), fields=filled.values)
        input = {"params": given} | await wishes_input(program, wishes, backends, location)
        prefix, selection = _extent(None if program.is_workflow else filled.places, outline)
        if program.prefix:
            commit = await _input_commit(backends, services.fence, location, prefix, source, selection)
            manifest = read_manifest(program.definition)  # One that may be queued pins the head in its turn.
            input["workspace"] = workspace_json(location, None if manifest and manifest.max_runs else commit)
        status = await run_here(
            program.definition,
            input,
            jobs_of(outline, children.ask, Folders.of(backends.settings), children),
            services,
            companions=program.companions,
            # One to spare, for a rollback that starts while cancelled steps are still stopping.
            slots=min(program.width, MOST_SLOTS) + program.is_workflow,
            answers=answers,
            on_wait=_announce,
            on_queued=note,
            beside=partial(showing_parts, services.orchestrator, program.definition),
            on_interrupt=lambda: note(
                "Cancelling the run, and compensating. Press Ctrl-C again to stop now."
            ),
        )
        code = end_with(status, as_json=as_json, steps=program.is_workflow)
        if program.is_workflow and not as_json and "perago retry" in (status.advice or ""):
            note(f"A retry needs a worker: `perago start {shlex.quote(target)} --embedded`.")
        if destination and program.prefix and status.workspace:
            repository = backends.repository(location.repository)
            # Follow-ups commit after the run's own last commit.
            follow_ups = any(".follow_up." in each["name"] for each in program.companions)
            outcome = await repository.head(location.branch) if follow_ups else status.workspace["ref"]
            ours = backends.settings.ours
            count, others, spared = await copy_out(
                repository, outcome, prefix, destination, selection, delete=delete, spare=ours
            )
            note(f"Copied {counted(count, 'file')} to {destination}.{others_words(others, delete, spared)}")
    return code


def _read_signal(argument: str) -> tuple[str, dict[str, Any]]:
    name, equals, data = argument.partition("=")
    return name, read_params(data if equals else None, flag="--signal")


async def _announce(step: StepEntry, wait: TaskRecord) -> None:
    if step.kind == "sleep":
        note(f"{step.name}: sleeping for {wait.input['duration']}")
    else:
        name = shlex.quote(step.any_of[0] if step.any_of else step.name)
        note(
            f"Waiting. In another terminal, run: perago signal {wait.workflow_id} {name} --data JSON\n"
            f"To answer it beforehand, run with --signal {name}=JSON."
        )


def _check_folders(program: Program, source: Path | None, destination: Path | None, on: str | None) -> None:
    if program.prefix is None and (source or destination or on):
        raise UsageError(f"{program.name} takes no folder, so leave out --from, --to and --on.")
    if source and not source.is_dir():
        raise UsageError(f"--from {source} is not a folder. Check the path.")
    if destination and destination.exists() and not destination.is_dir():
        raise UsageError(f"--to {destination} is a file. Name a folder.")


async def _check_deletable(destination: Path, source: Path | None, ask: Ask) -> None:
    folder = destination.resolve()
    needed = [*map(Path, await ask(files_of)), *([source] if source and source.resolve() != folder else [])]
    if inside := [path for path in needed if path.resolve().is_relative_to(folder)]:
        raise UsageError(
            f"--to {destination} holds {inside[0]}, which --delete would remove. Name another folder."
        )


def _extent(lone: Places | None, outline: Outline) -> tuple[str, Selection]:
    """The key prefix that --from and --to are rooted at, and what they take there."""
    if lone and lone.area and not lone.inputs:
        return lone.area.prefix, lone.area.selection
    loose = (t.places.filled(dict.fromkeys(t.fields, ANY)) for t in outline.tasks)
    everywhere = [lone] if lone else list(loose)
    inputs = [each for places in everywhere for each in places.inputs if each.pin is None]
    folders = [*(places.area for places in everywhere if places.area), *(each.folder for each in inputs)]
    also = Claim(widest(area) for area in (*folders, *(each.area for each in inputs)))
    plain = [(area.prefix, area.selection) for area in folders if ANY not in str(area)]
    return "", Joint(plain, also.__contains__, takes_the_rest=lone is None)


async def _input_commit(
    backends: Backends,
    fence: HeadFence,
    location: Location,
    prefix: str,
    files: Path | None,
    selection: Selection,
) -> CommitId:
    head = await Source.newest(backends, location)
    if files is None:
        return head.commit
    found = await sending(files, head, prefix, skip=backends.settings.ours, selection=selection)
    if found.left_out:
        note(f"--from leaves out {listed(found.left_out)}, as `include` and `exclude` say.")
    edits = found.edits
    message = f"Add {counted(len(edits.writes), 'file')} from {LOCALE.text(files.resolve().name)}"
    warn_of_private(edits.writes, "--from")
    commit = await publish_unattended(
        head, edits, fence=fence, observer=CommandObserver(), area=Area(prefix), message=message
    )
    if edits:
        note(f"Committed {counted(len(edits.writes), 'file')} from {files} as the input, {short(commit)}.")
    return commit
