"""The simulation's world with nothing left to chance: a test says what goes wrong, and when."""

import functools
import inspect

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.ports.hook import HOOK_KEY
from perago_runtime.ports.orchestrator import Completed, Failed
from perago_runtime.ports.stamp import read_stamp
from perago_runtime.ports.wire import published_ref
from perago_runtime.protocol.publishing.head_fence import HeadFence
from tests.simulation.job import ScriptedJob
from tests.simulation.store import REPOSITORY, TARGET
from tests.simulation.world import FENCE, Process, World

FILES = {"data/old": b"old", "other/keep": b"keep"}
WORK = {"data/a": b"1"}


def story(test):
    """Run `async def test(world, ...)` on the virtual clock, where an hour takes no time."""

    @functools.wraps(test)
    def run(**arguments):
        world = Story()
        world.loop.run(test(world, **arguments))

    signature = inspect.signature(test)
    run.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    del run.__wrapped__
    return run


class Actor(Process):
    def __init__(self, world, faults):
        super().__init__(world, f"worker{len(world.processes)}", world.fence)
        self.faults = {name: iter([each] if callable(each) else each) for name, each in faults.items()}
        self.sent = []

    @property
    def ref(self):
        assert isinstance(self.outcome, Completed), self.outcome or self.error
        return published_ref(self.outcome.output)

    @property
    def failed_with(self):
        """The code that was reported, and whether it was terminal."""
        assert isinstance(self.outcome, Failed), self.outcome or self.error
        return self.outcome.reason.partition(":")[0], self.outcome.terminal

    def times(self, name):
        """When it sent each of these calls."""
        return [when for each, when in self.sent if each == name]


class Story(World):
    timeouts = False

    def __init__(self):
        super().__init__(0, FILES | FENCE, traced=False)
        self.fence = HeadFence()
        self.workflow = None

    def start(self, *, ref=None, input=None, **options):
        """Start the workflow. The first attempt does so if the test has not."""
        self.input_ref = ref or self.head
        workspace = {"repository": REPOSITORY, "branch": TARGET, "ref": self.input_ref}
        self.workflow = self.conductor.start({"workspace": workspace} | (input or {}), **options)

    def begin(self, edits=WORK, *, faults=None, budget=None, spec=None, **job):
        """Start the next attempt. The one before times out, unless a delivery is waiting.

        `faults` has, by the name of a port call, the fault that it meets, or one for each time.
        """
        if self.workflow is None:
            self.start()
        if not self.conductor.queue:
            self.conductor.time_out(self.workflow)
        workspace = WorkspaceSpec(**{"prefix": "data"} | (spec or {}))
        job = ScriptedJob(**{"workspace": workspace} | job, edits=edits, budget=PublishBudget(**budget or {}))
        actor = Actor(self, faults or {})
        actor.start(lambda _: job)
        return actor

    async def attempt(self, *arguments, **options):
        actor = await self.begin(*arguments, **options).ended()
        self.conductor.decide(self.workflow)
        return actor

    def disturb(self, call):
        call.process.sent.append((call.name, self.loop.time()))
        if fault := next(call.process.faults.get(call.name, iter(())), None):
            fault(call)

    def remove_hook(self):
        self.lakefs.write({HOOK_KEY: None})

    def writer(self, edits):
        """An event in which somebody else commits."""
        return lambda: self.lakefs.write(edits)

    @property
    def head(self):
        return self.lakefs.head(TARGET)

    @property
    def files(self):
        return {key: value for key, value in self.lakefs.trees[self.head].items() if key != HOOK_KEY}

    @property
    def publications(self):
        return [landing.commit.id for landing in self.lakefs.landings if landing.by]

    def stamp(self, ref):
        return read_stamp(self.lakefs.commits[ref].metadata)
