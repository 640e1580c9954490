"""The Orchestrator port: who hands out attempts, and who knows which one is current.

Any call may raise `NotFound`, `Unauthorized`, `Rejected` or `Unavailable`, and is bounded in time.
Times named `scheduled`, `started` and the like are milliseconds on the orchestrator's own clock:
they are compared with each other, never with ours.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

from perago_runtime.errors import PeragoError, TaskInputError

Json: TypeAlias = Mapping[str, Any]

OPEN_RUN = frozenset({"RUNNING", "PAUSED"})
OPEN_TASK = frozenset({"SCHEDULED", "IN_PROGRESS"})
NOTES = "perago"
NOBODY = "perago-runtime@example.invalid"
"""The owner of a definition that has none, since a server may insist on one."""
KILLED = "cancelled: The command that served it was killed."
"""The reason of an embedded run that was found without its worker."""


@dataclass(frozen=True, eq=False)
class Offloaded(Mapping[str, Any]):
    """An input or output that Conductor has moved out of reach. Any use raises, so it never looks empty."""

    side: str
    cause: PeragoError | None = None
    """Where a later try may succeed."""

    @property
    def error(self) -> PeragoError:
        return self.cause or (TaskInputError if self.side == "input" else PeragoError)(
            f"An {self.side} was so large that Conductor moved it to external storage, and it cannot be read "
            "from there. Pass bulk data as files in the workspace, and keep params and results under 3 MiB "
            "and under the server's conductor.app.*PayloadSizeThreshold.",
            code="input_offloaded" if self.side == "input" else "output_offloaded",
            terminal=True,
        )

    def __getitem__(self, key: str) -> Any:
        raise self.error

    def __iter__(self) -> Iterator[str]:
        raise self.error

    def __len__(self) -> int:
        raise self.error


def note_definition(name: str, /, **fields: object) -> Json:
    """A workflow of one task. Without `fields` for that, it ends as it starts, and only records its input."""
    step = {"name": "note", "taskReferenceName": "note", "type": "NOOP", **fields}
    return {"name": name, "version": 1, "schemaVersion": 2, "ownerEmail": NOBODY, "tasks": [step]}


@dataclass(frozen=True, slots=True)
class TaskRecord:
    """One attempt at a step, as the orchestrator has it on file."""

    id: str
    name: str
    workflow_id: str
    reference: str
    status: str
    sequence: int
    scheduled: int
    started: int = 0
    updated: int = 0
    ended: int = 0
    retry: int = 0
    retry_of: str | None = None
    retried: bool = False
    worker_id: str | None = None
    poll_count: int = 0
    input: Json = field(default_factory=dict)
    output: Json = field(default_factory=dict)
    reason: str | None = None
    is_for_workers: bool = True
    """If not, it is one of the orchestrator's own, such as a join or a wait."""

    @property
    def notes(self) -> Json:
        """What an attempt left for later ones and for other tasks, under the output key `perago`."""
        notes = None if isinstance(self.output, Offloaded) else self.output.get(NOTES)
        return notes if isinstance(notes, Mapping) else {}


@dataclass(frozen=True, slots=True)
class Run:
    """One execution of a workflow."""

    id: str
    name: str
    status: str
    created: int
    tasks: tuple[TaskRecord, ...] = ()
    input: Json = field(default_factory=dict)
    output: Json = field(default_factory=dict)
    reason: str | None = None
    ended: int = 0
    resumed: int = 0
    """When it was last retried by hand."""
    definition: Json = field(default_factory=dict)
    """The copy that it started with."""
    domains: Mapping[str, str] = field(default_factory=dict)
    """Task domains by task name, or by `*`."""
    correlation: str | None = None

    def attempts(self, *references: str) -> list[TaskRecord]:
        """At these steps, oldest first."""
        return sorted((t for t in self.tasks if t.reference in references), key=lambda task: task.sequence)

    def completed(self, reference: str) -> TaskRecord | None:
        return next((task for task in reversed(self.attempts(reference)) if task.status == "COMPLETED"), None)


@dataclass(frozen=True, slots=True)
class RunSummary:
    """A run as a search lists it. The status may lag behind the run's own."""

    id: str
    name: str
    status: str
    updated: str = ""
    """If it is given, it changes whenever the status does."""


@dataclass(frozen=True, slots=True)
class Delivery:
    """A task as one poll handed it to us. One task id can be delivered more than once."""

    task: TaskRecord
    workflow: str
    polled: float
    """When the poll was sent, on our clock. The lease began no earlier."""
    response_timeout: float
    timeout: float | None = None
    total_timeout: float | None = None
    """The timeouts that the orchestrator really applies, whatever our code declares."""
    uses_secrets: bool = False
    """The workflow's definition asks for secrets, which are filled in only in a poll's reply."""

    @property
    def key(self) -> str:
        """Names the step across all of its attempts."""
        return f"{self.task.workflow_id}/{self.task.reference}"

    @property
    def is_first(self) -> bool:
        return self.task.retry_of is None and self.task.poll_count == 1


@dataclass(frozen=True, slots=True)
class Completed:
    output: Json


@dataclass(frozen=True, slots=True)
class Failed:
    reason: str
    terminal: bool = False
    notes: Json | None = None


@dataclass(frozen=True, slots=True)
class Released:
    """The task goes back to its queue, and no retry is spent."""

    after: int = 0
    """Seconds until it is delivered again."""
    notes: Json | None = None
    """For later deliveries to read. None leaves those that the task has."""


class NotYet(Exception):
    """Raised by a job that is to go on later, to have its task released for that many seconds."""

    def __init__(self, seconds: int) -> None:
        self.seconds = seconds


Outcome: TypeAlias = Completed | Failed | Released


class Orchestrator(Protocol):
    async def poll(
        self, task_name: str, *, worker_id: str, wait: float = 0.0, domain: str | None = None
    ) -> Delivery | None: ...

    async def renew(self, delivery: Delivery) -> None:
        """Extend the lease. Sent once. Success does not show that the lease is still ours."""

    async def report(self, delivery: Delivery, outcome: Outcome) -> None:
        """Sent once. It is ignored if the task is over, and is not checked against the task's owner."""

    async def log(self, delivery: Delivery, text: str) -> None:
        """Add to the task's log."""

    async def run(self, workflow_id: str) -> Run: ...

    async def task(self, task_id: str) -> TaskRecord: ...

    async def run_status(self, workflow_id: str) -> str: ...

    async def tasks_after(self, workflow_id: str, count: int) -> list[TaskRecord]:
        """A run's tasks, in the order of `Run.tasks`, but for the first `count`."""

    async def register(self, taskdefs: Sequence[Json]) -> None:
        """Create or replace task definitions."""

    async def taskdef(self, name: str) -> Json | None: ...

    async def logs(self, task_id: str) -> list[str]:
        """What was added to a task's log, oldest first."""

    async def register_workflows(self, definitions: Sequence[Json]) -> None:
        """Create or replace workflow definitions, each under its name and version."""

    async def workflow(self, name: str, version: int) -> Json | None: ...

    async def workflow_names(self) -> set[str]: ...

    async def schedule(self, name: str) -> Json | None: ...

    async def set_schedule(self, name: str, schedule: Json | None) -> None:
        """Create or replace a schedule. None removes it."""

    async def start(
        self,
        definition: Json,
        input: Json,
        *,
        domain: str | Mapping[str, str] | None = None,
        correlation: str | None = None,
    ) -> str:
        """Start a workflow from its whole definition, and return the run's id. Sent once.

        With no `correlation` the run gets one of its own, by which it is found if the reply is lost.
        """

    async def running(self, name: str) -> list[str]:
        """The ids of a workflow's open runs. It needs no index."""

    async def correlated(self, name: str, correlation: str) -> list[Run]:
        """A workflow's runs with this correlation id, without their tasks.

        On SQL it needs no index, but may leave out a run that is being written. On Redis it is a search.
        """

    def search(
        self, *, name: str | None = None, statuses: Collection[str] = (), mentions: Run | None = None
    ) -> AsyncGenerator[RunSummary, None]:
        """Runs in the index, newest first, lazily.

        `mentions` is an earlier run, whose id is in their input. That is free text: it may list other runs,
        and miss these.
        """

    async def ids_starting(self, start: str) -> list[str]:
        """A few runs whose ids start so. It needs the index."""

    async def is_indexed(self) -> bool:
        """If not, a search finds nothing, and tasks have no logs."""

    async def can_index(self, payload: Json, *, name: str = "perago.probe") -> bool:
        """Whether a run of this name could hold the payload, with some room to spare. It is costly."""

    async def resume(self, workflow_id: str) -> None:
        """Retry what failed or was cancelled in a run that has ended badly. Sent once."""

    async def finish_wait(self, task: TaskRecord, output: Json) -> None:
        """Complete a WAIT task. It is ignored if the task is over."""

    async def nudge(self, workflow_id: str) -> None:
        """Have it apply a run's timeouts now. By itself it may be minutes late."""

    async def terminate(self, workflow_id: str, reason: str) -> None:
        """Does nothing if the run is over."""

    def link(self, workflow_id: str) -> str | None:
        """Where a person can look at a run, if anywhere. It holds no secret."""

    async def version(self) -> str | None: ...

    async def check(self) -> None:
        """Prove that the orchestrator answers and accepts our keys."""

    async def close(self) -> None: ...
