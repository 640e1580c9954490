"""One worker that serves many scenarios at once, on either pair of back ends.

Faults come in through the Runner port. A call is named after its step: `ship`, `confirm reserve`,
`undo charge`.
"""

import asyncio
import inspect
import uuid
from collections import defaultdict
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from perago_runtime import Workflow
from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.authoring.loading.finding import gather
from perago_runtime.authoring.places.area import RESERVED
from perago_runtime.backends.choose import Backends
from perago_runtime.execution.call import FunctionFailed, perform
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.wire import workspace_json
from perago_runtime.protocol.job import Services
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.upkeep.prepare import prepare
from perago_runtime.worker.worker import Worker
from perago_runtime.workflows.jobs import jobs_here
from perago_runtime.workflows.runs.status import status_of, wait_for
from perago_runtime.workflows.steering import control, retrying
from perago_runtime.workflows.steering.program import NO_DELAYS, program_for
from perago_runtime.workflows.steering.signals import send_signal
from perago_runtime.workspace.folders import Folders
from tests.support import async_eventually
from tests.workflows import parts
from workers import fulfil_order, publish_sales

PATIENCE = 300
TAG = "scene"
"""Among a run's task domains, which its rollbacks and follow-ups inherit."""


def flow(**options):
    """They all have one name, and so one queue. Their rollbacks must not get mixed up."""
    return Workflow("scenario", **options)


@dataclass
class Scene:
    """One scenario's run, on a branch of its own."""

    world: "World"
    location: Location
    id: str = ""
    tag: str = ""
    calls: list = field(default_factory=list)
    seen: dict = field(default_factory=dict)
    faults: dict = field(default_factory=dict)
    gates: dict = field(default_factory=lambda: defaultdict(asyncio.Event))

    @property
    def orchestrator(self):
        return self.world.services.orchestrator

    @property
    def repository(self):
        return self.world.services.store.repository(self.location.repository)

    def fail(self, *calls, times=1000, terminal=True):
        self.faults |= dict.fromkeys(calls, (times, terminal))

    def mend(self):
        self.faults.clear()

    def hold(self, call):
        return self.gates[call]

    async def reached(self, call):
        await async_eventually(lambda: call in self.calls, PATIENCE)

    async def start(self, workflow, params=None, **input):
        program = program_for(workflow, overrides=NO_DELAYS)
        await self.orchestrator.register_workflows(program.companions)
        input |= {"workspace": workspace_json(self.location, None), "params": params}
        domains = {"*": self.world.domain, TAG: self.tag or self.location.branch}
        self.id = await self.orchestrator.start(program.definition, input, domain=domains)
        return self.id

    async def run(self, workflow, params=None, **input):
        await self.start(workflow, params, **input)
        return await self.wait()

    def twin(self):
        """For another run on the same branch."""
        twin = Scene(self.world, self.location, tag=uuid.uuid4().hex)
        self.world.scenes[twin.tag] = twin
        return twin

    async def wait(self):
        return await wait_for(self.orchestrator, self.id, longest_pause=0.4)

    async def status(self):
        return await status_of(self.orchestrator, self.id)

    async def signal(self, name, **data):
        await send_signal(self.orchestrator, self.id, name, data, longest_pause=0.4)

    async def cancel(self):
        await control.cancel(self.orchestrator, self.id)

    async def resume(self, **options):
        return await retrying.retry(self.orchestrator, self.world.services.store, self.id, **options)

    async def retry(self, **options):
        await self.resume(**options)
        return await self.wait()

    async def apply_timeouts(self):
        if self.world.conductor:  # The embedded orchestrator does so whenever it is asked anything.
            await asyncio.to_thread(self.world.conductor.decide, self.id)

    async def commit(self, files):
        """As somebody else."""
        await self.repository.upload(self.location.branch, {k: v.encode() for k, v in files.items()})
        return await self.repository.commit(self.location.branch, "Somebody else's work")

    async def head(self):
        return await self.repository.head(self.location.branch)

    async def files(self):
        head = await self.head()
        keys = [
            entry.key async for entry in self.repository.entries(head) if not entry.key.startswith(RESERVED)
        ]
        return {key: (await self.repository.read(head, key, limit=10**6)).decode() for key in keys}

    async def commits(self):
        """What the runtime put on the branch, oldest first, as the kinds in their stamps."""
        log = [commit async for commit in self.repository.log(await self.head(), stop_at=self.world.root)]
        return [c.metadata["perago.kind"] for c in reversed(log[:-1]) if "perago.kind" in c.metadata]

    async def private_branches(self):
        owners = [self.id, *(await self.status()).rollbacks]
        return [name for owner in owners async for name in self.repository.branches(f"perago-run-{owner}")]


class OnePollAtATime:
    """Every poll is a write to Conductor's SQLite, where a crowd of writers can starve one for seconds."""

    def __init__(self, orchestrator):
        self._orchestrator, self._turn = orchestrator, asyncio.Lock()

    def __getattr__(self, name):
        return getattr(self._orchestrator, name)

    async def poll(self, *args, **kwargs):
        async with self._turn:
            return await self._orchestrator.poll(*args, **kwargs)


class World:
    def __init__(self, services, repository, root, tasks, conductor):
        self.services, self.repository, self.root = services, repository, root
        self.domain = uuid.uuid4().hex
        self.scenes = {}
        self.conductor = conductor
        self._tasks = {task.name: task for task in tasks}

    async def scene(self):
        location = Location(self.repository, f"scene-{len(self.scenes)}")
        scene = self.scenes[location.branch] = Scene(self, location)
        await scene.repository.create_branch(location.branch, self.root, hidden=False)
        return scene

    async def call(self, call, listener):
        """The Runner port."""
        run = await self.services.orchestrator.run(call.context["workflow_id"])
        reference = next(task.reference for task in run.tasks if task.id == call.context["task_id"])
        name = ("undo " if run.name.endswith(".rollback") else "") + reference
        name, scene = name.replace("perago_confirm_", "confirm "), self.scenes[run.domains[TAG]]
        scene.seen[name] = call
        scene.calls.append(name)
        if name in scene.gates:
            await scene.gates[name].wait()
        times, terminal = scene.faults.get(name, (0, False))
        if scene.calls.count(name) <= times:
            raise FunctionFailed("As the test asked.", code="task_failed", terminal=terminal)
        return await asyncio.to_thread(perform, self._tasks[call.task], call, listener, lambda: False)


@asynccontextmanager
async def open_world(settings, repository, conductor):
    code = gather([*map(definition_of, parts.ALL), flow(), fulfil_order.flow, publish_sales.flow])
    async with Backends(settings) as backends:
        main = Location(repository, "main")
        if backends.is_embedded(repository):
            await backends.embedded_store.create(main)
        prepared = await prepare(backends.repository(repository), main, Observer())
        on_sqlite = conductor is None or "SQLite" in conductor.label
        orchestrator = OnePollAtATime(backends.orchestrator) if on_sqlite else backends.orchestrator
        services = Services(backends, orchestrator, HeadFence("hard"))
        world = World(services, repository, prepared.head, code.tasks, conductor)
        jobs = jobs_here(code, Folders(settings.workspace_root), world)
        worker = Worker(jobs, services, slots=32, domain=world.domain)
        serving = asyncio.create_task(worker.serve())
        try:
            yield world
        finally:
            for scene in world.scenes.values():
                if scene.id:  # A scenario that failed must not leave the server polling a join.
                    await scene.orchestrator.terminate(scene.id, "The tests are over.")
                for gate in scene.gates.values():
                    gate.set()
            worker.drain()
            await serving


def scenario(play):
    """Makes a test of it. See conftest.py."""

    def test(outcomes, request, **_):
        if request.node.callspec.params["outcomes"] == "servers":  # So that it counts as a test on them.
            request.getfixturevalue("conductor"), request.getfixturevalue("lakefs")
        if failure := outcomes[request.node.nodeid]:
            raise failure

    names = ["outcomes", "request", *list(inspect.signature(play).parameters)[1:]]
    test.__signature__ = inspect.Signature(
        [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names]
    )
    test.play = play
    return test


def states(status):
    return {name: step.state for name, step in status.steps.items()}
