"""`perago submit`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from perago_runtime.cli.arguments import AsJson, Domain, Embedded, On, Params, Target
from perago_runtime.cli.ending import end_with
from perago_runtime.cli.frame import load_target, open_backends
from perago_runtime.cli.output import note, print_json, say
from perago_runtime.cli.params import read_params
from perago_runtime.errors import TaskInputError, UsageError
from perago_runtime.protocol.names import Location
from perago_runtime.protocol.wire import workspace_json
from perago_runtime.workflows.lone_task import lone_workflow
from perago_runtime.workflows.status import RunStatus, wait_for


async def submit(
    target: Target,
    on: On = None,
    ref: Annotated[
        str | None, typer.Option(help="The commit or tag to start from. Default: the head.")
    ] = None,
    params: Params = None,
    wait: Annotated[bool, typer.Option("--wait", help="Wait for the end, and print the result.")] = False,
    domain: Domain = None,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> int:
    """Start a task on Conductor, and print the run's id.

    \b
    Example:
      perago submit workers.clean_sales --on sales/main --wait
    """
    task, given = load_target(target), read_params(params)
    if task.workspace is None and (on or ref):
        raise UsageError(f"{task.name} takes no folder, so leave out --on and --ref.")
    try:
        task.params.decode(given)
    except TaskInputError as error:
        return end_with(RunStatus(None, "failed", None, None, error.describe()), as_json=as_json)

    async with open_backends(embedded=embedded) as backends:
        input: dict[str, Any] = {"params": given}
        if task.workspace:
            if on is None and backends.conductor_url:
                raise UsageError(f"{task.name} works on a folder. Say where with --on REPOSITORY/BRANCH.")
            location = Location.parse(on or "local/main")
            repository = backends.repository(location.repository)
            head = await repository.head(location.branch)
            input["workspace"] = workspace_json(location, (await repository.resolve(ref)).id if ref else head)
        # Conductor would run an unregistered task with its own defaults, and say nothing.
        if await backends.orchestrator.taskdef(task.name) is None:
            await backends.orchestrator.check()
            raise UsageError(
                f"{task.name} is not registered. Run `perago register {target}`.", code="not_registered"
            )
        run_id = await backends.orchestrator.start(lone_workflow(task), input, domain=domain)
        if not backends.conductor_url:
            note("This run is on the embedded back end, where `perago start --embedded` serves it.")
        if wait:
            note(f"Waiting for run {run_id}.")
            return end_with(await wait_for(backends.orchestrator, run_id), as_json=as_json)
    if as_json:
        print_json({"id": run_id})
    else:
        say(run_id)
    return 0
