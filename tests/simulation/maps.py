"""Maps under faults: the real lead and batches, with Conductor's part played by the embedded engine.

A seed has one or two runs of a derived map, another writer, a deploy, and retries by hand. At the end two
calm runs follow: the first must leave what a run from scratch would, and the second must call nothing.
"""

import asyncio
import json
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated

from perago_runtime import Input, TaskFailed, TaskTerminalError, Workflow, WorkspaceSpec, task
from perago_runtime.authoring.loading.finding import gather
from perago_runtime.backends.documents import read_delivery, read_run, read_task, task_result
from perago_runtime.backends.embedded import engine
from perago_runtime.errors import Unavailable
from perago_runtime.execution.outline import fill_parts, outline_of
from perago_runtime.ports.orchestrator import OPEN_TASK, Released
from perago_runtime.protocol.attempt import Attempt
from perago_runtime.protocol.derived.part import Made
from perago_runtime.protocol.job import Services
from perago_runtime.protocol.maps.batch import work_on_batch
from perago_runtime.protocol.maps.earlier import EarlierSteps
from perago_runtime.protocol.maps.lead import Lead
from perago_runtime.protocol.maps.order import MapOrder
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.workflows.compiler.assembly import compile_workflow
from tests.simulation.chaos import BUDGET, Chaos
from tests.simulation.loop import PROCESS
from tests.simulation.promises import (
    FAIL_CLOSED,
    GROWS,
    MAY_HAVE_LANDED,
    NO_LOST_UPDATE,
    NO_STACKING,
    WHOLE,
    require,
    stamped,
)
from tests.simulation.store import REPOSITORY, TARGET, StorePort, changes
from tests.simulation.world import FENCE, Process, World

SKIPPING = "6, skipping changes nothing"
DAYS = "12345"
KINDS = (
    *("lost request", "lost reply", "late arrival", "slow", "echo", "busy", "outage", "crash"),
    *("orphaned request", "pause", "drain", "write", "twin", "retry", "deploy"),
)


def _release(version):
    @task(
        name="clean",
        workspace=WorkspaceSpec(prefix="clean/{day}", derived=True, on_advance="rebase"),
        version=version,
    )
    def clean(path: Path, params: dict, raw: Annotated[Path, Input("raw/{day}")]): ...

    loaded = gather([clean.__perago_task__])
    return clean, loaded, outline_of(loaded).tasks[0]


RELEASES = {version: _release(version) for version in "12"}


def _lead_alone(on_error):
    flow = Workflow("flow")
    flow.map(RELEASES["1"][0], over="raw/{day}/", on_error=on_error, max_parallel=3)
    controls = {"retryDelaySeconds": 1, "responseTimeoutSeconds": 9}
    lead = compile_workflow(flow, overrides=controls).definition["tasks"][-1]
    lead["inputParameters"]["workspace"] = "${workflow.input.workspace}"
    return {"name": "flow", "tasks": [lead]}


DEFINITIONS = {on_error: _lead_alone(on_error) for on_error in ("fail", "skip")}


def under(tree, prefix):
    return {key: value for key, value in tree.items() if key.startswith(prefix)}


def made_of(tree, day, version):
    """What the function makes. The two versions write differently named files too."""
    raw = tree.get(f"raw/{day}/a")
    return {f"clean/{day}/{name}": version.encode() + raw for name in ("a", f"v{version}")} if raw else {}


class Conductor:
    """Also every process's port to it. A heartbeat writes a batch back whole, as the real one does."""

    def __init__(self, world):
        self._world, self.workflows = world, {}

    def now(self):
        return 1 + int(self._world.loop.time() * 1000)

    def begin(self, definition, input, correlation=None):
        id = f"w{len(self.workflows) + 1}"
        run = {
            "workflowId": id,
            "workflowName": definition["name"],
            "workflowDefinition": definition,
            "tasks": [],
        }
        self.workflows[id] = run | {
            "status": "RUNNING",
            "createTime": self.now(),
            "input": input,
            "correlationId": correlation,
        }
        return self.decided(id)["workflowId"]

    def decided(self, id):
        engine.decide(self.workflows[id], self.now(), None)
        return self.workflows[id]

    def due(self):
        runs = [self.decided(id) for id, run in self.workflows.items() if run["status"] == "RUNNING"]
        tasks = (task for run in runs for task in run["tasks"] if task["taskType"] != "JOIN")
        return [
            t
            for t in tasks
            if t["status"] in OPEN_TASK
            and (t.get("twin") or (t["status"] == "SCHEDULED" and t["dueTime"] <= self.now()))
        ]

    def take(self, process, sent):
        if not (due := self.due()):
            return None
        task = self._world.random.choice(due)
        task.setdefault("startTime", self.now())
        task.update(
            status="IN_PROGRESS",
            workerId=process.name,
            updateTime=self.now(),
            pollCount=task["pollCount"] + 1,
            twin=False,
        )
        process.workflow, process.stored = self.workflows[task["workflowInstanceId"]], task
        self._world.say(
            process, f"is given {task['taskId']} ({task['referenceTaskName']}), poll {task['pollCount']}"
        )
        return read_delivery(dict(task), sent)

    def end(self, id):
        if self.workflows[id]["status"] == "RUNNING":
            engine.end(self.workflows[id], "TERMINATED", "cancelled", self.now())

    def _call(self, name, *steps):
        return PROCESS.get().call(name, *steps)

    async def run(self, id):
        return await self._call("run", lambda: read_run(self.workflows[id]))

    async def run_status(self, id):
        return await self._call("run_status", lambda: self.workflows[id]["status"])

    async def task(self, id):
        return await self._call(
            "task",
            lambda: next(
                read_task(t) for r in self.workflows.values() for t in r["tasks"] if t["taskId"] == id
            ),
        )

    async def tasks_after(self, id, count):
        return await self._call(
            "tasks_after", lambda: list(map(read_task, self.workflows[id]["tasks"][count:]))
        )

    async def start(self, definition, input, *, domain, correlation):
        return await self._call(
            "start", lambda: self.begin(definition, json.loads(json.dumps(input)), correlation)
        )

    async def correlated(self, name, correlation):
        def find():  # PostgreSQL leaves out a run that is being written.
            runs = (run for run in self.workflows.values() if run["correlationId"] == correlation)
            return [read_run(run) for run in runs if self._world.random.random() < 0.9]

        return await self._call("correlated", find)

    async def terminate(self, id, reason):
        await self._call("terminate", lambda: self.end(id))

    async def renew(self, delivery):
        task = PROCESS.get().stored

        def write_back(read, call):
            if read["status"] in OPEN_TASK:
                task.update(read if task["taskType"] == "clean" else {}, updateTime=self.now())

        await self._call("renew", lambda: dict(task), write_back)

    async def report(self, delivery, outcome):
        process = PROCESS.get()

        def accept():
            if process.stored["status"] in OPEN_TASK and process.workflow["status"] == "RUNNING":
                result = json.loads(json.dumps({"outputData": {}} | task_result(delivery, outcome)))
                if isinstance(outcome, Released):
                    result |= {
                        "status": "SCHEDULED",
                        "dueTime": self.now() + 1000 * result["callbackAfterSeconds"],
                    }
                process.stored.update(result, updateTime=self.now())
                self._world.say(
                    process, f"reports {result['status']} {result.get('reasonForIncompletion', '')}"
                )
                self.decided(process.workflow["workflowId"])

        await self._call("report", accept)

    async def nudge(self, id): ...

    async def log(self, delivery, text): ...

    async def logs(self, id):
        return []

    def link(self, id):
        return None


@dataclass
class Job:
    """A worker's code: the lead, or the function for a batch."""

    process: Process
    version: str
    budget = BUDGET
    uses_store = True

    @property
    def task(self):
        return RELEASES[self.version][2]

    @property
    def reads_run(self):
        return self.process.delivery.task.name != "clean"

    async def work(self, assignment):
        if assignment.directions.batch:
            return await work_on_batch(assignment, self, self._fill)
        order = MapOrder.model_validate(assignment.params)
        earlier = EarlierSteps(assignment, self.task, {}, None, self._fill)
        return await Lead(assignment, order, self.task, self._fill, earlier).run()

    async def _fill(self, order, parts):
        return fill_parts(RELEASES[self.version][1], "clean", {}, parts, True)

    @asynccontextmanager
    async def desk(self, assignment, source, parts):
        self._tree = self.process.world.lakefs.trees[source.commit]
        yield self

    async def make(self, turn):
        world, day = self.process.world, turn.params["day"]
        world.seen["calls"] += 1
        await asyncio.sleep(world.random.choice([0.0, 0.0, 0.5, 2.0, 16.0 * (not world.is_calm)]))
        if self._tree[f"raw/{day}/a"] == b"bad" and self.version == "1":
            raise TaskTerminalError("The first release cannot read this.")
        if not world.is_calm and world.random.random() < 0.08:
            raise TaskFailed("Bad luck.")
        files, old = made_of(self._tree, day, self.version), under(self._tree, f"clean/{day}/")
        return Made(
            Edits({k: v for k, v in files.items() if old.get(k) != v}, sorted(old.keys() - files.keys())), {}
        )

    async def log_failure(self, heading, error): ...


class Slot(Process):
    async def _live(self, make_job):
        PROCESS.set(self)
        conductor, sent = self.world.conductor, self.world.loop.time()
        self.services = Services(
            StorePort(self.world.lakefs, self), conductor, self.services.fence, self.world.random
        )
        with suppress(Unavailable):
            self.delivery = await self.call("poll", lambda: conductor.take(self, sent))
        if self.delivery:
            self.job = make_job(self)
            self.attempt = Attempt(self.delivery, self.job, self.services, self)
            self.outcome = await self.attempt.run()


class MapChaos(Chaos):
    """It takes from `Chaos` the network's faults, and how often they come."""

    def __init__(self, seed, *, traced=False):
        World.__init__(self, seed, FENCE | {f"raw/{day}/a": b"x" for day in DAYS[:4]}, traced=traced)
        self.conductor, self._fence = Conductor(self), HeadFence("hard")
        self.lakefs.vague = self.lakefs.lossy = 0.5
        self._kinds = self.random.sample(KINDS, self.random.choice([2, 3, 5, len(KINDS)]))
        self._rate, self._faults_left = self.random.choice([0.005, 0.01, 0.03]), 10
        self._versions, self.is_calm = ["1"], False
        self.runs = []
        self.deployed_for = set()
        """The runs that were started, or retried after a failure, when only the second release was left."""
        self.say("world", f"faults: {', '.join(self._kinds)}")

    async def _begin(self):
        for _ in range(2):
            self._write_some()
            runs = [self._start()]
            if self.random.random() < 0.3:
                self.loop.outside(self.random.uniform(0, 3), lambda runs=runs: runs.append(self._start()))
            await self._rest(3.5)
            for run in runs:
                if run["status"] != "COMPLETED" and self.random.random() < 0.8:
                    self._versions = self.random.choice([self._versions, ["2"]])
                    self.deployed_for |= {run["workflowId"]} if self._versions == ["2"] else set()
                    self.say("operator", f"retries {run['workflowId']}")
                    engine.resume(run, self.conductor.now())
                    await self._rest()
        self._faults_left, self._versions, self.is_calm = 0, ["2"], True
        await asyncio.sleep(100)  # For what is still in the network.
        self._start()
        await self._rest()
        self.before_the_last = self.seen["calls"], len(self.lakefs.landings)
        self._start()
        await self._rest()

    def _start(self):
        workspace = {"repository": REPOSITORY, "branch": TARGET, "ref": self.lakefs.head(TARGET)}
        input = {"workspace": workspace, "perago": {"format": 2, "allow_empty": True}}
        id = self.conductor.begin(DEFINITIONS[self.random.choice(["fail", "skip"])], input)
        self.deployed_for |= {id} if self._versions == ["2"] else set()
        self.runs.append(self.conductor.workflows[id])
        self.say("world", f"starts {id}")
        return self.runs[-1]

    async def _rest(self, at_least=0):
        """Serve until every run has ended, and every process."""
        until = self.loop.time() + at_least
        while (
            (busy := sum(not p.task.done() for p in self.processes))
            or self.loop.time() < until
            or self._is_open()
        ):
            for _ in range(min(4 - busy, len(self.conductor.due()))):
                Slot(self, "w", self._fence).start(
                    lambda process: Job(process, self.random.choice(self._versions))
                )
            await asyncio.sleep(0.5)

    def _is_open(self):
        return any(run["status"] == "RUNNING" for run in self.conductor.workflows.values())

    def _write(self):
        day, mark, roll = self.random.choice(DAYS), b"%d" % self.tick(), self.random.random()
        head = self.lakefs.trees[self.lakefs.head(TARGET)]
        if roll < 0.6:
            self.lakefs.write({f"raw/{day}/a": self.random.choice([mark, mark, None, b"bad"])})
        elif roll < 0.75 and under(head, f"clean/{day}/"):
            self.lakefs.write({f"clean/{day}/{self.random.choice('az')}": mark})
        elif roll < 0.85 and (last := self.lakefs.landings[-1]).by:
            self.lakefs.write(changes(head, self.lakefs.trees[last.commit.parents[0]]), "Revert")
        else:
            self.lakefs.write({"other": mark})

    def _fault(self, kind, call):
        return None if (kind, call.name) == ("echo", "start") else super()._fault(kind, call)

    def _happen(self, kind, process):
        match kind:
            case "drain":
                process.drain()
            case "write":
                self._write()
            case "twin":
                process.stored["twin"] = True
            case "deploy" if self._versions == ["1"]:
                self._versions = ["1", "2"]
            case "retry" if (run := self.runs[-1])["status"] == "RUNNING" and not self.is_calm:
                self.conductor.end(run["workflowId"])
                engine.resume(run, self.conductor.now())


def audit(world):
    """The six promises. Nothing here calls the code that it judges."""
    lakefs, history = world.lakefs, world.lakefs.landings
    place = {landing.commit.id: at for at, landing in enumerate(history)}
    require(not lakefs.direct_writes, WHOLE, "the target was written directly")
    require(
        all(new.commit.parents == (old.commit.id,) for old, new in pairwise(history)), GROWS, "it was reset"
    )
    for at, landing in enumerate(history):
        if landing.by:
            _is_one_whole_map(lakefs, landing, history[place[stamped(landing, "input_ref")] + 1 : at])
            error = landing.by.error
            require(
                error is None or error.code in MAY_HAVE_LANDED, FAIL_CLOSED, f"{landing.by} hid its commit"
            )
    for process in world.processes:
        require(
            getattr(process.error, "code", None if process.error else "") not in (None, "internal_error"),
            FAIL_CLOSED,
            f"{process}: {process.error!r}",
        )
    for run in world.runs:
        _ended_truthfully(world, run)
    for branch in lakefs.branches.keys() - {TARGET}:
        require(lakefs.makers[branch].disturbed or lakefs.makers[branch].error, WHOLE, f"{branch} was left")
    final = lakefs.trees[lakefs.head(TARGET)]
    from_scratch = {key: value for day in DAYS for key, value in made_of(final, day, "2").items()}
    require(
        under(final, "clean/") == from_scratch,
        SKIPPING,
        "a calm run did not leave what one from scratch would",
    )
    require(
        world.before_the_last == (world.seen["calls"], len(history)), SKIPPING, "an idle run did something"
    )


def _is_one_whole_map(lakefs, landing, between):
    run, trees = landing.by.workflow, lakefs.trees
    base, before, after = (
        trees[id] for id in (stamped(landing, "input_ref"), *landing.commit.parents, landing.commit.id)
    )
    own = [each for each in between if each.by and each.by.workflow is run]
    theirs = {
        key
        for each in between
        if each not in own
        for key in changes(trees[each.commit.parents[0]], trees[each.commit.id])
    }
    require(landing.by.delivery.task.name != "clean", WHOLE, "a batch wrote to the branch")
    require(
        stamped(landing, "supersedes") == (own[-1].commit.id if own else None),
        NO_STACKING,
        "it does not name what it supersedes",
    )
    for key in changes(before, after):
        require(key.startswith(("clean/", "_perago/clean/")), NO_LOST_UPDATE, f"{landing.by} changed {key}")
    may_skip = run["workflowDefinition"] is DEFINITIONS["skip"]
    for day in DAYS:
        files, part = under(after, f"clean/{day}/"), (f"clean/{day}/", f"_perago/clean/{day}/")
        if any(key.startswith(part) for key in theirs):
            require(
                under(before, part) == under(after, part), NO_LOST_UPDATE, f"{landing.by} overwrote day {day}"
            )
        elif not (may_skip and f"raw/{day}/a" in base and under(base, part) == under(after, part)):
            require(
                files in [made_of(base, day, v) for v in "12"],
                WHOLE,
                f"{landing.by} left day {day} as {files}",
            )
            require(
                len(under(after, part[1])) == bool(files),
                WHOLE,
                f"{landing.by} parted day {day} from its record",
            )


def _ended_truthfully(world, run):
    lead, lakefs = run["tasks"][-1], world.lakefs
    if run["status"] != "COMPLETED":
        return
    ref, base = lead["outputData"]["workspace"]["ref"], run["input"]["workspace"]["ref"]
    own = [each.commit.id for each in lakefs.landings if each.by and each.by.workflow is run]
    # A stated limit: a first delivery that makes no commit does not shut out its twin.
    is_limit = ref == base and lead["pollCount"] > 1 and len(run["tasks"]) == 1
    require(
        is_limit or ref == [base, *own][-1], NO_STACKING, f"{run['workflowId']} completed with another commit"
    )
    if run["workflowId"] in world.deployed_for and not lead["outputData"]["result"]["failed"]:
        written = changes(lakefs.trees[lakefs.commits[own[0]].parents[0]], lakefs.trees[ref]) if own else {}
        old = [key for key, value in written.items() if key.endswith("/v1") and value]
        require(not old, SKIPPING, f"{run['workflowId']} published the old code's {old}")
