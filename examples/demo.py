"""The main job with no servers, and with one thing going wrong: a completion is lost on its way.

The first attempt publishes, but the orchestrator never hears of it, and retries the task. The retry
supersedes that commit, so the branch ends as if the task had run once. This script wires the runtime's
parts by hand in order to put that fault between them. Users need only `perago run`.
"""

import asyncio
import tempfile
from contextlib import aclosing
from pathlib import Path

from perago_runtime.authoring.loading.finding import load_one
from perago_runtime.backends.embedded.orchestrator import EmbeddedOrchestrator
from perago_runtime.backends.embedded.store import EmbeddedStore
from perago_runtime.cli.commands.log import print_table
from perago_runtime.execution.pool import Children
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.wire import workspace_json
from perago_runtime.protocol.job import Services
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.upkeep.history import read_history
from perago_runtime.worker.assembly import function_jobs
from perago_runtime.workflows.lone_task import lone_workflow
from perago_runtime.workflows.runs.local import run_here
from perago_runtime.workspace.copying import additions
from perago_runtime.workspace.folders import Folders

TARGET = "workers.clean_sales"
SAMPLES = Path(__file__).parents[1] / "workers" / "sample_data"
MAIN = Location("local", "main")


class LosesOneCompletion:
    """An orchestrator, seen through a network that swallows the first report."""

    def __init__(self, orchestrator):
        self._orchestrator = orchestrator
        self._has_lost_one = False

    def __getattr__(self, name):
        return getattr(self._orchestrator, name)

    async def report(self, delivery, outcome):
        if self._has_lost_one:
            await self._orchestrator.report(delivery, outcome)
        else:
            self._has_lost_one = True
            print("   Its completion is lost on the way, so the task times out and is retried.")


class Narrator(Observer):
    def __init__(self, delivery):
        self._delivery = delivery

    def event(self, name, **fields):
        if name == "published":
            task = self._delivery.task
            replaced = f", superseding {short(fields['supersedes'])}" if fields["supersedes"] else ""
            print(f"   Attempt {task.retry + 1} publishes {short(fields['commit'])}{replaced}.")

    def failure(self, error):
        print(f"   The attempt fails: {error}")


async def main(home: Path) -> None:
    task = load_one(TARGET)
    store, orchestrator = EmbeddedStore(home), EmbeddedOrchestrator(home)
    services = Services(store, LosesOneCompletion(orchestrator))
    repository = store.repository(MAIN.repository)

    print(f"1. Commit the sample CSV exports to {MAIN}.")
    empty = Source(repository, MAIN, await repository.head(MAIN.branch))
    samples = await additions(SAMPLES, empty, task.workspace.key_prefix)
    seed = await publish_unattended(
        empty, samples, fence=services.fence, observer=Observer(), message="Add the sample exports"
    )

    print(f"2. Run {task.name}.")
    async with aclosing(Children([TARGET])) as children:
        await children.warm_up(1)
        jobs = function_jobs([task], Folders(home / "folders"), children)
        workflow = lone_workflow(task, overrides={"responseTimeoutSeconds": 2, "retryDelaySeconds": 0})
        input = {"workspace": workspace_json(MAIN, seed)}
        status = await run_here(workflow, input, jobs, services, observe=Narrator)
    if status.state != "finished":
        raise SystemExit(status.reason)
    print(f"   Result: {status.result}")

    print(f"3. perago log {MAIN}\n")
    await print_table(read_history(repository, await repository.head(MAIN.branch), orchestrator, Observer()))
    await store.close()
    await orchestrator.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="perago-demo-") as folder:
        asyncio.run(main(Path(folder)))
