"""The main jobs, with no servers.

First a task's completion is lost on its way: the first attempt publishes, but the orchestrator never hears
of it, and retries the task. The retry supersedes that commit, so the branch ends as if the task had run once.
Then a pipeline runs twice, and the second run does only the day that changed. Last, a saga rolls back.
What they stored stays in .perago-demo, or in a new folder that is named on the command line, for `perago ui`.

This script wires the runtime's parts by hand, in order to put that fault between them. Users need only
`perago run`.
"""

import asyncio
import os
import shutil
import sys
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
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.upkeep.history import read_history
from perago_runtime.wording import parts_words
from perago_runtime.workflows.jobs import jobs_of
from perago_runtime.workflows.steering.local import run_here
from perago_runtime.workflows.steering.program import NO_DELAYS, program_for
from perago_runtime.workspace.folders import Folders
from perago_runtime.workspace.sending import sending

WORKERS = Path(__file__).parents[1] / "workers"
TASK, PIPELINE = "workers.clean_sales", str(Path(__file__).with_name("sales_by_day.py"))
SAGA = "workers.fulfil_order"
LATE = "raw/2026-03-02/web.csv"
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


class Demo:
    def __init__(self, home: Path, children: Children) -> None:
        self.store, self.orchestrator = EmbeddedStore(home), EmbeddedOrchestrator(home)
        self.repository = self.store.repository(MAIN.repository)
        self._folders, self._children = Folders(home / "folders"), children

    async def head(self) -> Source:
        return Source(self.repository, MAIN, await self.repository.head(MAIN.branch))

    async def add(self, folder: str, prefix: str, message: str) -> None:
        await self.commit((await sending(WORKERS / folder, await self.head(), prefix)).edits, message)

    async def commit(self, edits: Edits, message: str) -> None:
        await publish_unattended(
            await self.head(), edits, fence=HeadFence(), observer=Observer(), message=message
        )

    async def run(
        self,
        target,
        *,
        orchestrator=None,
        observe=lambda _: Observer(),
        params=None,
        signals=None,
        **overrides,
    ):
        program = program_for(load_one(target), overrides=NO_DELAYS | overrides)
        outline, ask = await self._children.outline(), self._children.ask
        jobs = jobs_of(outline, ask, self._folders, self._children)
        input = {"workspace": workspace_json(MAIN, (await self.head()).commit), "params": params}
        services = Services(self.store, orchestrator or self.orchestrator)
        options = {"observe": observe, "companions": program.companions, "answers": signals}
        return await run_here(program.definition, input, jobs, services, **options)

    async def lose_a_completion(self) -> None:
        print("1. Run sales.clean on the sample exports.")
        await self.add("sample_data", "sales/", "Add exports")
        lossy = LosesOneCompletion(self.orchestrator)
        status = await self.run(TASK, orchestrator=lossy, observe=Narrator, responseTimeoutSeconds=2)
        print(f"   Result: {status.result or status.reason}")

    async def change_one_day(self) -> None:
        print("2. Run the pipeline sales.by_day on three days.")
        await self.add("sample_days", "", "Add three days")
        await self._pipeline()
        print(f"3. Change {LATE}, and run it again.")
        await self.commit(Edits({LATE: b"order_id,quantity\nC-3005,7\n"}), "Correct one export")
        await self._pipeline()

    async def roll_back(self) -> None:
        print("4. Run the saga orders.fulfil for an order that cannot be shipped.")
        order = {"id": "A-1", "sku": "beans", "amount": "18.50", "country": "AQ"}
        status = await self.run(SAGA, params=order, signals={"approved": {"by": "sam"}})
        undone = [name for name, step in status.steps.items() if step.state == "rolled_back"]
        print(f"   {status.reason} Rolled back: {', '.join(reversed(undone))}.")

    async def _pipeline(self) -> None:
        status = await self.run(PIPELINE)
        if status.state != "finished":
            raise SystemExit(status.reason)
        print(f"   {parts_words(status.steps['count'].parts)}. Published {short(status.workspace['ref'])}.")


async def main(home: Path) -> None:
    os.environ["SHOP_HOME"] = str(home / "shop")
    async with Children([TASK, PIPELINE, SAGA]) as children:
        await children.warm_up(1)
        demo = Demo(home, children)
        await demo.lose_a_completion()
        await demo.change_one_day()
        await demo.roll_back()
    print(f"5. perago log {MAIN}\n")
    await print_table(
        read_history(demo.repository, (await demo.head()).commit, demo.orchestrator, Observer())
    )
    print("\nTo see all this in your browser, run `make ui`.")
    await demo.store.close()
    await demo.orchestrator.close()


if __name__ == "__main__":
    home = Path(sys.argv[1] if sys.argv[1:] else WORKERS.with_name(".perago-demo")).absolute()
    if (home / "made-by-the-demo").exists():
        shutil.rmtree(home)
    home.mkdir()  # It fails for a folder that is somebody's own.
    (home / "made-by-the-demo").touch()
    asyncio.run(main(home))
