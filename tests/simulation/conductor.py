"""Conductor in memory, at its worst. Each workflow has one step."""

from dataclasses import dataclass, field, replace

from perago_runtime.errors import NotFound
from perago_runtime.ports.orchestrator import OPEN_TASK, Completed, Delivery, Failed, Run, TaskRecord


@dataclass
class Workflow:
    id: str
    input: dict
    retries: int = 3
    lease: float = 600.0
    timeout: float | None = None
    total_timeout: float | None = None
    reevaluate: object = None
    """Gives a retry its input, from that of the attempt before."""
    status: str = "RUNNING"
    tasks: dict = field(default_factory=dict)
    deliveries: list = field(default_factory=list)
    """The processes that were given one of its tasks."""
    reopened: list = field(default_factory=list)
    """The ticks of its restarts and reruns."""

    @property
    def latest(self):
        return next(reversed(self.tasks.values()))


@dataclass
class Report:
    """An outcome that Conductor accepted."""

    by: object
    outcome: object
    tick: int
    over_since: int | None
    replaced: bool
    """The step had a later attempt by then."""
    erased: bool = False
    """A heartbeat overwrote it before the workflow moved on."""
    erased_by_own_heartbeat: bool = False
    """A heartbeat overwrote it while the same process was still waiting for that heartbeat's reply."""


class Conductor:
    def __init__(self, world):
        self._world = world
        self.lateness = lambda: 0.0
        """How long after its time a timeout is noticed."""
        self.on_queued = lambda: None
        self.workflows, self.queue, self.reports = {}, [], []
        self._standing = {}
        self._serial = 0
        self._clock = 0

    def start(self, input, **options):
        workflow = Workflow(f"w{len(self.workflows) + 1}", input, **options)
        self.workflows[workflow.id] = workflow
        self._schedule(workflow, input)
        return workflow

    # What workers call.

    def poll(self, process, sent):
        """It looks neither at the workflow nor at an owner that the task may have."""
        while self.queue:
            workflow, id = self.queue.pop(0)
            if (task := workflow.tasks.get(id)) and task.status in OPEN_TASK:
                now = self._millis()
                task = replace(
                    task,
                    status="IN_PROGRESS",
                    worker_id=process.worker,
                    poll_count=task.poll_count + 1,
                    started=task.started or now,
                    updated=now,
                )
                process.workflow, process.generation = workflow, len(workflow.reopened)
                process.delivery = Delivery(
                    task, "flow", sent, workflow.lease, workflow.timeout, workflow.total_timeout
                )
                workflow.deliveries.append(process)
                self._world.say(process, f"is given {id} of {workflow.id}, poll {task.poll_count}")
                self._store(workflow, task)
                self._watch(workflow, id)
                return process.delivery
        return None

    def run(self, id):
        if (workflow := self.workflows.get(id)) is None:
            raise NotFound(f"There is no workflow {id}.")
        return Run(id, "flow", workflow.status, 0, tuple(workflow.tasks.values()))

    def task(self, id):
        for workflow in self.workflows.values():
            if id in workflow.tasks:
                return workflow.tasks[id]
        raise NotFound(f"There is no task {id}.")

    def write_back(self, process, read, call):
        """The second half of a heartbeat: the whole task as it was read, with no lock."""
        workflow = process.workflow
        if read is None or read.status not in OPEN_TASK or read.id not in workflow.tasks:
            return
        stored = workflow.tasks[read.id]
        if replace(stored, updated=read.updated) != read:
            self._world.say("conductor", f"a heartbeat overwrites {read.id}, which was {stored.status}")
            self._world.seen["overwriting heartbeats"] += 1
            self._watch(workflow, read.id)
            if stored.status == "COMPLETED" and (report := self._standing.get(read.id)):
                report.erased = workflow.status == "RUNNING"
                report.erased_by_own_heartbeat |= report.by is process and not call.reply.done()
            if read.status == "SCHEDULED":  # The sweeper puts it back in its queue.
                self._enqueue(workflow, read.id)
        self._store(workflow, replace(read, updated=self._millis()))

    def report(self, process, outcome, over_since):
        """Whoever sends it, it is accepted if the task and its workflow are open."""
        workflow = process.workflow
        if (task := workflow.tasks.get(process.delivery.task.id)) is None:
            raise NotFound("There is no such task.")
        if task.status not in OPEN_TASK or workflow.status != "RUNNING":
            return "ignored"
        report = Report(process, outcome, self._world.tick(), over_since, task is not workflow.latest)
        self.reports.append(report)
        self._standing[task.id] = report
        match outcome:
            case Completed(output):
                task = replace(task, status="COMPLETED", output=output)
            case Failed(reason, terminal):
                task = replace(
                    task, status="FAILED_WITH_TERMINAL_ERROR" if terminal else "FAILED", reason=reason
                )
            case _:
                task = replace(task, status="SCHEDULED")
                self._enqueue(workflow, task.id)
        self._store(workflow, replace(task, worker_id=process.worker))
        self._world.loop.outside(self._world.latency(), self.decide, workflow)
        return task.status

    # What operators, and Conductor's own repairs, do.

    def deliver_again(self, workflow):
        self._world.say("conductor", f"queues {workflow.latest.id} again")
        self._enqueue(workflow, workflow.latest.id)

    def time_out(self, workflow, id=None):
        task = workflow.tasks[id] if id else workflow.latest
        self._world.say("conductor", f"{task.id} times out")
        self._store(workflow, replace(task, status="TIMED_OUT"))
        self.decide(workflow)

    def terminate(self, workflow):
        if workflow.status == "RUNNING":
            self._end(workflow, "TERMINATED")

    def retry(self, workflow):
        if workflow.status in ("FAILED", "TERMINATED"):
            self._world.say("operator", f"retries {workflow.id}")
            workflow.status = "RUNNING"
            if workflow.latest.status == "COMPLETED":
                self.decide(workflow)
            else:
                self._retry(workflow, workflow.latest)

    def rerun(self, workflow, id=None):
        """The task keeps its id and starts counting polls again. Later attempts are forgotten."""
        task = workflow.tasks[id] if id else workflow.latest
        self._reopen(workflow, f"reruns {task.id}")
        workflow.tasks = {t.id: t for t in workflow.tasks.values() if t.sequence <= task.sequence}
        fresh = {"poll_count": 0, "started": 0, "retried": False, "output": {}}
        self._store(workflow, replace(task, status="SCHEDULED", scheduled=self._millis(), **fresh))
        self._enqueue(workflow, task.id)

    def restart(self, workflow):
        self._reopen(workflow, f"restarts {workflow.id}")
        workflow.tasks = {}
        self._schedule(workflow, workflow.input)

    def decide(self, workflow):
        if workflow.status != "RUNNING":
            return
        if workflow.latest.status == "COMPLETED":
            self._end(workflow, "COMPLETED")
            return
        for task in list(workflow.tasks.values()):
            if task.status in (*OPEN_TASK, "COMPLETED") or task.retried:
                continue
            if task.status == "FAILED_WITH_TERMINAL_ERROR" or task.retry >= workflow.retries:
                self._end(workflow, "FAILED")
                return
            self._retry(workflow, task)

    def _reopen(self, workflow, what):
        self.terminate(workflow)
        self._world.say("operator", what)
        workflow.status = "RUNNING"
        workflow.reopened.append(self._world.tick())

    def _retry(self, workflow, task):
        self._store(workflow, replace(task, retried=True))
        input = workflow.reevaluate(task.input) if workflow.reevaluate else task.input
        self._schedule(workflow, input, retry=task.retry + 1, retry_of=task.id)

    def _schedule(self, workflow, input, **more):
        self._serial += 1
        id, now = f"t{self._serial}", self._millis()
        task = TaskRecord(
            id, "sales.clean", workflow.id, "clean", "SCHEDULED", self._serial, now, input=input
        )
        self._world.say("conductor", f"schedules {id} of {workflow.id} {more or ''}")
        self._store(workflow, replace(task, **more))
        self._enqueue(workflow, id)

    def _end(self, workflow, status):
        self._world.say("conductor", f"{workflow.id} is {status}")
        workflow.status = status
        for task in list(workflow.tasks.values()):
            unfinished = task.status in OPEN_TASK
            # A task that is left behind is never retried by itself.
            self._store(workflow, replace(task, status="CANCELED", retried=True) if unfinished else task)

    def _enqueue(self, workflow, id):
        self.queue.append((workflow, id))
        self.on_queued()

    def _store(self, workflow, task):
        workflow.tasks[task.id] = task
        latest = workflow.latest
        owner = workflow.status == "RUNNING" and latest.status == "IN_PROGRESS" and _identity(latest)
        for process in workflow.deliveries:
            if _identity(process.delivery.task) == owner:
                process.over_since = None
            elif process.over_since is None:
                process.over_since = self._world.tick()

    def _watch(self, workflow, id):
        if self._world.timeouts:
            self._world.loop.outside(workflow.lease + self.lateness(), self._sweep, workflow, id)

    def _sweep(self, workflow, id):
        task = workflow.tasks.get(id)
        if task is None or task.status != "IN_PROGRESS" or workflow.status != "RUNNING":
            return
        now = self._millis()
        overdue = workflow.timeout and now - task.started >= workflow.timeout * 1000
        if overdue or now - task.updated >= workflow.lease * 1000:
            self.time_out(workflow, id)
        else:
            self._watch(workflow, id)

    def _millis(self):
        """Its own clock, which is far from the workers'."""
        self._clock = max(self._clock + 1, 1_700_000_000_000 + int(self._world.loop.time() * 1000))
        return self._clock


def _identity(task):
    return task.id, task.scheduled, task.poll_count, task.worker_id


class OrchestratorPort:
    """One process's `Orchestrator`."""

    def __init__(self, conductor, process):
        self._conductor, self._process, self._call = conductor, process, process.call

    async def poll(self):
        sent = self._process.world.loop.time()
        return await self._call("poll", lambda: self._conductor.poll(self._process, sent))

    async def run(self, workflow_id):
        return await self._call("run", lambda: self._conductor.run(workflow_id))

    async def run_status(self, workflow_id):
        return await self._call("run_status", lambda: self._conductor.run(workflow_id).status)

    async def task(self, task_id):
        return await self._call("task", lambda: self._conductor.task(task_id))

    async def tasks_after(self, workflow_id, count):
        return await self._call("tasks_after", lambda: self._conductor.run(workflow_id).tasks[count:])

    async def renew(self, delivery):
        await self._call(
            "renew",
            lambda: self._process.workflow.tasks.get(delivery.task.id),
            lambda read, call: self._conductor.write_back(self._process, read, call),
        )

    async def report(self, delivery, outcome):
        over_since = self._process.over_since
        await self._call("report", lambda: self._conductor.report(self._process, outcome, over_since))

    async def can_index(self, payload):
        return True

    def link(self, workflow_id):
        return None
