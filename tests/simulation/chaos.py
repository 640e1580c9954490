"""A whole run drawn from a seed: servers, workflows, workers, another writer, and faults."""

import asyncio
from functools import cache, partial
from itertools import cycle

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.errors import TaskFailed
from perago_runtime.ports.hook import HOOK, HOOK_KEY
from perago_runtime.protocol.publishing.head_fence import HeadFence
from tests.simulation import faults
from tests.simulation.job import ScriptedJob
from tests.simulation.store import REPOSITORY, TARGET
from tests.simulation.world import FENCE, Process, World

FILES = {f"{folder}/{name}": b"0" for folder in ("a", "b", "c") for name in ("x", "y")}
BUDGET = PublishBudget(worker_shutdown_grace_seconds=2, heartbeat_interval_seconds=3)
WORKERS = ("ann", "bob", "cy")

DECISIVE = {"merge": 14, "report": 10, "renew": 6, "run": 2, "tasks_after": 2, "head": 2, "private_merge": 2}
"""How much likelier than any other these calls are to meet a fault."""
SENT_ONCE = ("merge", "private_merge", "renew", "report", "poll")
MOST_FAULTS = 8
"""After these the world is calm, so that every run comes to an end."""

KINDS = (
    *("lost request", "lost reply", "late arrival", "slow", "echo", "busy", "outage"),
    *("crash", "orphaned request", "pause", "drain", "write"),
    *("twin", "termination", "retry", "rerun", "restart"),
)

spec = cache(WorkspaceSpec)


class Chaos(World):
    def __init__(self, seed, *, traced=False):
        super().__init__(seed, FILES | FENCE, traced=traced)
        pick = self.random.choice
        self.server = pick(["hook"] * 6 + ["embedded", "no hook", "actions off"])
        self.lakefs.always_fenced = self.server == "embedded"
        self.lakefs.actions_enabled = self.server != "actions off"
        self.lakefs.vague = self.lakefs.lossy = 0.5
        if self.server in ("embedded", "no hook"):
            self.lakefs.write({HOOK_KEY: None})
        self.conductor.lateness = lambda: pick([0.0, 0.0, 0.5, 15.0])
        self.conductor.on_queued = self._dispatch
        # A few kinds at a time meet each other far more often than all kinds at once would.
        self._kinds = self.random.sample(KINDS, pick([2, 3, 5, len(KINDS)]))
        self._rate = pick([0.01, 0.02, 0.04])
        self._faults_left = MOST_FAULTS
        # Three workers, or one with three slots. Half of the time, runs count as wide.
        is_wide = pick([True, False])
        memories = [(HeadFence(), {} if is_wide else None) for _ in range(pick([1, 3, 3]))]
        self._idle = [(worker, *memory) for worker, memory in zip(WORKERS, cycle(memories))]
        self._options = {}
        self.say("world", f"lakeFS: {self.server}; faults: {', '.join(self._kinds)}")

    def play(self):
        self.loop.run(self._begin())
        for process in self.processes:
            assert process.task.done(), f"{process} hangs"
            if not process.task.cancelled():
                process.task.result()
        return self

    async def _begin(self):
        for _ in range(self.random.choice([0, 0, 0, 1, 2])):
            self.loop.outside(self.random.uniform(0, 8), self._write_some)
        self._start("a")
        if self.random.random() < 0.25:
            await asyncio.sleep(self.random.uniform(0, 2))
            self._start(self.random.choice("bbba"))

    def latency(self):
        return 0.002 + 0.04 * self.random.random()

    def _start(self, prefix):
        pick = self.random.choice
        ref = self.lakefs.head(TARGET)
        workflow = self.conductor.start(
            {"workspace": {"repository": REPOSITORY, "branch": TARGET, "ref": ref}, "params": {"n": 0}},
            retries=4,
            lease=pick([4.0, 4.0, 9.0]),
            timeout=pick([None, None, None, 9.0]),
            reevaluate=pick([None, None, lambda input: input | {"params": {"n": 1 - input["params"]["n"]}}]),
        )
        options = {"on_retry": pick(["supersede", "reuse"]), "on_advance": pick(["fail", "rebase", "rebase"])}
        self._options[workflow.id] = prefix, options, pick([0.0, 0.2, 0.6])
        self.say("world", f"{workflow.id} works on {prefix}/ from {ref[:8]} with {options}")

    def _dispatch(self):
        if self._idle and self.conductor.queue:
            worker = self._idle.pop(0)
            process = Process(self, *worker)
            process.start(self._make_job)
            process.task.add_done_callback(lambda _: self._rest(worker))

    def _rest(self, worker):
        self._idle.append(worker)
        self._dispatch()

    def _make_job(self, process):
        """No two runs of the function make the same files, so a mixture of two would show."""
        random = self.random
        prefix, options, idle = self._options[process.workflow.id]
        if random.random() < 0.03:
            prefix = "d"  # Another release of the task is deployed.
        edits = {}
        if random.random() >= idle:
            for name in random.sample("xyzw", random.choice([1, 2, 3])):
                key = f"{prefix}/{name}"
                edits[key] = None if key in FILES and random.random() < 0.3 else process.name.encode()
        self.say(process, f"would make {edits}")
        return ScriptedJob(
            spec(prefix=prefix, **options),
            edits,
            {"by": process.name},
            seconds=random.choice([0.0, 0.3, 1.0, 2.5]),
            raises=TaskFailed("Bad luck.") if random.random() < 0.08 else None,
            budget=BUDGET,
        )

    def _write_some(self):
        for _ in range(self.random.choice([1, 1, 2])):
            self._write()

    def _write(self):
        """The other writer mostly keeps to its own folder."""
        roll, mark = self.random.random(), b"%d" % self.tick()
        if roll < 0.8:
            self.lakefs.write({f"c/{self.random.choice('xzw')}": mark})
        elif roll < 0.88:
            self.lakefs.write({f"a/{self.random.choice('xz')}": mark}, is_merge=roll < 0.84)
        elif roll < 0.96:
            hooked = HOOK_KEY in self.lakefs.trees[self.lakefs.head(TARGET)]
            self.lakefs.write({HOOK_KEY: None if hooked else HOOK})
        else:
            self.lakefs.write({"c/new": mark}, metadata={"perago.format": "2"})

    def disturb(self, call):
        chance = self._rate * DECISIVE.get(call.name, 0.4)
        while self._faults_left and self.random.random() < chance:
            kind = self.random.choice(self._kinds)
            if fault := self._fault(kind, call):
                self._faults_left -= 1
                self.seen[f"fault: {kind}"] += 1
                self.seen[f"fault at {call.name}"] += 1
                self.say(call.process, f"! {kind} at {call.name}")
                call.process.disturbed = True
                fault(call)
            chance = 0.35  # Troubles come together.

    def _fault(self, kind, call):
        pick = self.random.choice
        seconds = self.random.uniform(0.3, pick([2, 8, 20]))
        match kind:
            case "lost request":
                return faults.lose_request
            case "lost reply":
                return faults.lose_reply
            case "late arrival" | "slow" if call.name == "renew" and pick([True, True, False]):
                lost = [faults.lose_reply] if kind == "late arrival" else []
                return faults.together(faults.stall(seconds), *lost)
            case "late arrival":
                return faults.arrive_late(seconds)
            case "slow":
                return faults.slow(seconds)
            case "echo":
                return None if call.name in SENT_ONCE else faults.echo(seconds)
            case "busy":
                return faults.busy if call.name in ("merge", "private_merge") else None
            case "crash":
                return pick([faults.crash_before, faults.crash_after])
            case "orphaned request":
                return faults.orphan(pick([seconds, 3 * seconds]))
            case "outage":
                return faults.outage(seconds)
            case "pause":
                return faults.pause(seconds)
        if call.process.workflow is None:
            return None
        event = partial(self._happen, kind, call.process)
        if pick([True, False]):
            return pick([faults.before, faults.after])(event)
        self.loop.outside(self.random.uniform(0.05, 0.3), event)  # It overtakes the call.
        return faults.stall(seconds) if call.name == "renew" else faults.slow(seconds)

    def _happen(self, kind, process):
        conductor, workflow = self.conductor, process.workflow
        match kind:
            case "drain":
                process.drain()
            case "write":
                self._write()
            case "twin":
                conductor.deliver_again(workflow)
            case "termination":
                conductor.terminate(workflow)
                if self.random.random() < 0.5:
                    self.lakefs.write({}, "Shut out what is on its way")
            case "retry":
                conductor.terminate(workflow)
                conductor.retry(workflow)
            case "rerun":
                conductor.rerun(workflow, self.random.choice([None, *workflow.tasks]))
            case "restart":
                conductor.restart(workflow)
