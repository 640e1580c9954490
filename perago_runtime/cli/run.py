"""`perago run`."""

from __future__ import annotations

from contextlib import aclosing
from pathlib import Path
from typing import Annotated, Any

import typer

from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.backends.choose import Backends
from perago_runtime.cli.arguments import AsJson, Embedded, On, Params, Target
from perago_runtime.cli.ending import end_with
from perago_runtime.cli.frame import load_target, open_backends
from perago_runtime.cli.output import counted, note
from perago_runtime.cli.params import read_params
from perago_runtime.errors import TaskInputError, UsageError
from perago_runtime.protocol.attempt import Services
from perago_runtime.protocol.head_fence import HeadFence
from perago_runtime.protocol.names import Location, key_prefix
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.store import CommitId
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.protocol.wire import workspace_json
from perago_runtime.worker.assembly import function_jobs
from perago_runtime.worker.children import Children
from perago_runtime.worker.logs import LogObserver
from perago_runtime.workflows.local import run_here
from perago_runtime.workflows.lone_task import lone_workflow
from perago_runtime.workflows.status import RunStatus
from perago_runtime.workspace.copying import additions, copy_out
from perago_runtime.workspace.folders import Folders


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
    on: On = None,
    retries: Annotated[
        bool, typer.Option("--retries", help="Retry as the task's controls say, with no delay.")
    ] = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> int:
    """Run a task to its end, in this process.

    It needs no Conductor, and without --on it works on local/main in the embedded store.

    \b
    Example:
      perago run count.py --params '{"word": "tea"}' --from in --to out
    """
    task, given = load_target(target), read_params(params)
    _check_folders(task, source, destination, on)
    location = Location.parse(on or "local/main")
    try:
        task.params.decode(given)  # Before --from commits anything.
    except TaskInputError as error:
        return end_with(RunStatus(None, "failed", None, None, error.describe()), as_json=as_json)

    async with open_backends(embedded=embedded) as backends, aclosing(Children([target])) as children:
        services = Services(backends, backends.embedded_orchestrator, HeadFence(backends.settings.fence))
        input: dict[str, Any] = {"params": given}
        if task.workspace:
            commit = await _input_commit(backends, services.fence, location, task.workspace.prefix, source)
            input["workspace"] = workspace_json(location, commit)
        overrides = {"retryDelaySeconds": 0} | ({} if retries else {"retryCount": 0})
        jobs = function_jobs([task], services, Folders.of(backends.settings), children)
        status = await run_here(lone_workflow(task, overrides=overrides), input, jobs, services)
        code = end_with(status, as_json=as_json)
        if destination and task.workspace and status.workspace:
            repository = backends.repository(location.repository)
            count = await copy_out(
                repository, status.workspace["ref"], task.workspace.key_prefix, destination
            )
            note(f"Copied {counted(count, 'file')} to {destination}.")
    return code


def _check_folders(
    task: TaskDefinition, source: Path | None, destination: Path | None, on: str | None
) -> None:
    if task.workspace is None and (source or destination or on):
        raise UsageError(f"{task.name} takes no folder, so leave out --from, --to and --on.")
    if source and not source.is_dir():
        raise UsageError(f"--from {source} is not a folder. Check the path.")
    if destination and destination.exists() and not destination.is_dir():
        raise UsageError(f"--to {destination} is a file. Name a folder.")


async def _input_commit(
    backends: Backends, fence: HeadFence, location: Location, prefix: str, files: Path | None
) -> CommitId:
    repository = backends.repository(location.repository)
    head = Source(repository, location, await repository.head(location.branch))
    if files is None:
        return head.commit
    # With `--from .`, neither our own data nor the file that holds the keys belongs in a commit.
    ours = [backends.settings.home, backends.settings.workspace_root, Path(".env")]
    edits = await additions(files, head, key_prefix(prefix), skip=ours)
    message = f"Add {counted(len(edits.writes), 'file')} from {files.resolve().name}"
    return await publish_unattended(
        head, edits, fence=fence, observer=LogObserver(), prefix=prefix, message=message
    )
