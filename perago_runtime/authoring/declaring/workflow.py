"""The `Workflow` builder. It only records: `perago_runtime.workflows` checks the whole, and compiles it."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal, TypeAlias

from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.inputs import checked_globs
from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.authoring.declaring.references import RUN, Reference
from perago_runtime.authoring.declaring.run_options import RollbackPolicy as RollbackPolicy
from perago_runtime.authoring.declaring.run_options import WorkflowOptions, watched
from perago_runtime.authoring.declaring.step_options import (
    MapOptions,
    compensation_in,
    condition_in,
    is_a_name,
    laid_over,
    parts_in,
    refuse,
)
from perago_runtime.authoring.declaring.steps import MapStep, SignalStep, SleepStep, Step, TaskStep
from perago_runtime.authoring.declaring.task import TaskDefinition, definition_of
from perago_runtime.authoring.declaring.timing import Duration, check_cron, whole_seconds
from perago_runtime.errors import TaskDefinitionError

After: TypeAlias = Step | str | Sequence[Step | str] | None
Function: TypeAlias = Callable[..., Any]

ON_END = "on_end"
"""The name under which that task is listed among the steps."""


class Workflow:
    """Several tasks that Conductor runs as one.

    Args:
        name: Its name in Conductor: letters, digits, `.`, `_` and `-`.
        params: The type of its params: a pydantic model, a dataclass or a TypedDict.
        atomic: Steps publish to a private branch, and one commit puts all their work on the target.
        on_advance: When others commit during the run, "fail", or "rebase" if they stay out of the
            folders that the run writes. The default is "fail", unless it is watched.
        rollback_policy: The order of compensations, and what happens when one fails.
        max_parallel: How many tasks of one run may be under way at once.
        timeout: The limit on a run, as "90s", seconds or a timedelta.
        schedule: A five-field cron line.
        timezone: That of the schedule, and of `run.date`.
        watch: Folders or files. A run starts when somebody changes something there.
        max_runs: How many runs may be going on one branch. Further ones wait as `queued`.
        on_end: A task that is told `id`, `name`, `state` and `reason` when a run ends or needs a person.
    """

    def __init__(
        self,
        name: str,
        *,
        params: Any = None,
        atomic: bool = False,
        on_advance: Literal["fail", "rebase"] | None = None,
        rollback_policy: RollbackPolicy = "strict_sequential",
        max_parallel: int | None = None,
        timeout: Duration | None = None,
        schedule: str | None = None,
        timezone: str = "UTC",
        watch: str | Sequence[str] | None = None,
        max_runs: int | None = None,
        on_end: Function | None = None,
    ) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]*", name):
            raise TaskDefinitionError(
                f"{name!r} cannot name a workflow. Use ASCII letters, digits, '.', '_' and '-'."
            )
        if name.endswith(".rollback") or ".follow_up." in name:
            raise TaskDefinitionError(f"{name!r} is the kind of name that a workflow's own parts get.")
        self.name = name
        # Underscores keep what the compiler reads out of the promised API. It comes through `declared`.
        self._steps: list[Step] = []
        caller = sys._getframe(1)
        self._origin = caller.f_globals.get("__name__"), f"{caller.f_code.co_filename}:{caller.f_lineno}"
        with blamed(self):
            self._params = ParamsCodec(params)
            limit = None if timeout is None else whole_seconds(timeout, "timeout")
            line = check_cron(schedule) if isinstance(schedule, str) else schedule
            self._on_end, paths = None if on_end is None else definition_of(on_end), watched(watch)
        self._options = WorkflowOptions(
            atomic=atomic,
            on_advance=on_advance,
            rollback_policy=rollback_policy,
            max_parallel=max_parallel,
            timeout=limit,
            schedule=line,
            timezone=timezone,
            watch=paths,
            max_runs=max_runs,
        )

    @property
    def params(self) -> Any:
        """The run's params. Give it to a step whole, or take its fields, as in `flow.params.order_id`."""
        return Reference(self, "params")

    @property
    def run(self) -> Any:
        """References to the run's `id`, the tick that it is `scheduled` for, and that tick's `date`.

        For a run that no schedule started, the tick is the time of its start.
        """
        return Reference(RUN, "run")

    def step(
        self,
        task_or_workflow: Function | Workflow,
        *,
        name: str | None = None,
        params: object = None,
        after: After = None,
        controls: TaskControls | None = None,
        compensate: Function | Literal["undo"] | None = None,
        confirm: Function | None = None,
        optional: bool = False,
        follow_up: bool = False,
        when: object = None,
        pivot: bool = False,
    ) -> Step:
        """Add a task, or another workflow.

        Args:
            task_or_workflow: A task's function, or a `Workflow`, whose steps then become part of this run.
            name: Defaults to the function's name, or the last part of the workflow's.
            params: A reference, a model, or a dict that may hold references at any depth.
            after: The steps to wait for, or their names. It defaults to the one declared before, and
                `[]` means none. A step whose result is used is always waited for.
            controls: Its `retry`, `timeout` and `limits`, where given, replace the task's for this step.
            compensate: A task that takes this step's result and cancels its effect if the run fails,
                or "undo" for a commit that takes back its files.
            confirm: A task that takes this step's result and makes it final, once all steps are through.
            optional: Go on if it fails. Its result is then None.
            follow_up: Run it after all else, apart from the run, which its failure does not fail.
            when: Run it only if this is true: a reference, `~reference`, or `reference == value`. Otherwise
                it is skipped, and its result is None.
            pivot: The point of no return. Once it has committed, or was cut off, nothing is compensated.
        """
        what = task_or_workflow
        if name is None:
            name = (
                what.name.rpartition(".")[2] if isinstance(what, Workflow) else getattr(what, "__name__", "")
            )
        with blamed(self, name):
            common: dict[str, Any] = {"name": name, "params": params, "after": _steps_in(after)}
            common |= {"optional": optional, "follow_up": follow_up, "when": condition_in(when)}
            if follow_up:
                refuse(
                    {"compensate": compensate, "confirm": confirm, "pivot": pivot},
                    "a follow-up",
                    "ordinary steps",
                )
            if pivot:
                refuse({"compensate": compensate, "optional": optional}, "a pivot", "the steps before it")
            if isinstance(what, Workflow):
                unfit = {"controls": controls, "confirm": confirm, "pivot": pivot}
                refuse(unfit | {"compensate": compensate not in (None, "undo")}, "a workflow", "its steps")
                if self in _family(what):
                    raise TaskDefinitionError(f"{what.name} would contain itself.")
                return self._add(ChildStep(**common, workflow=what, undo=compensate == "undo"))
            task = definition_of(what)
            step = TaskStep(
                **common,
                task=task,
                controls=laid_over(task.controls, controls),
                compensate=compensation_in(compensate, task),
                confirm=None if confirm is None else definition_of(confirm),
                pivot=pivot,
            )
            return self._add(step)

    def map(
        self,
        task: Function,
        *,
        over: object,
        exclude: Sequence[str] = (),
        params: object = None,
        name: str | None = None,
        after: After = None,
        controls: TaskControls | None = None,
        max_parallel: int | None = None,
        on_error: Literal["fail", "skip"] = "fail",
        when: object = None,
        compensate: Literal["undo"] | None = None,
    ) -> Step:
        """Call a task once for each part, on all free slots, and publish their work as one commit.

        The result has the counts `total`, `ran`, `kept`, `removed` and `failed`. A later step may also take
        `results`, the parts' own results, and `keys`, their fields.

        Args:
            task: A task's function. Each part's params are its fields, laid over `params`.
            over: A pattern such as "raw/{day}/", a list of objects, or `{"day": LIST}` for plain values.
                A list may be a reference.
            exclude: Globs of the pattern's matches to leave out.
            params: What all parts share.
            name: Defaults to the function's name.
            after: As for `step`. It also waits for any earlier step that writes what it reads.
            controls: As for `step`. Retries and timeouts apply to each part.
            max_parallel: How many parts may run at once.
            on_error: With "skip", the other parts are published although some failed.
            when: As for `step`.
            compensate: "undo" takes its commit back if the run fails.
        """
        name = getattr(task, "__name__", "") if name is None else name
        with blamed(self, name):
            if isinstance(task, Workflow) or callable(compensate):
                raise TaskDefinitionError('a map takes a task\'s function, and only "undo" as compensate=.')
            options = MapOptions(max_parallel=max_parallel, on_error=on_error)
            definition = definition_of(task)
            step = MapStep(
                name=name,
                params=params,
                after=_steps_in(after),
                task=definition,
                controls=laid_over(definition.controls, controls),
                compensate=compensation_in(compensate, definition),
                when=condition_in(when),
                **dict(options),
                **parts_in(over, checked_globs(exclude, "exclude=")),
            )
            return self._add(step)

    def wait_for_signal(self, name: str, *, timeout: Duration | None = None, after: After = None) -> Step:
        """Wait for `perago signal ID NAME`, whose data is the result. The run fails after `timeout`."""
        with blamed(self, name):
            seconds = None if timeout is None else whole_seconds(timeout, "timeout")
            return self._add(SignalStep(name=name, after=_steps_in(after), timeout=seconds))

    def wait_for_any(
        self, *signals: str, timeout: Duration | None = None, name: str | None = None, after: After = None
    ) -> Step:
        """Wait for the first of these signals. The result has its name as `signal`, and its `data`."""
        name = "_or_".join(map(str, signals)) if name is None else name
        with blamed(self, name):
            if not signals or len(set(map(str, signals))) < len(signals) or not all(map(is_a_name, signals)):
                raise TaskDefinitionError(
                    'name each signal once, as in wait_for_any("approved", "rejected").'
                )
            seconds = None if timeout is None else whole_seconds(timeout, "timeout")
            return self._add(SignalStep(name=name, after=_steps_in(after), timeout=seconds, any_of=signals))

    def sleep(self, duration: Duration, *, name: str | None = None, after: After = None) -> Step:
        """Wait for a time. Conductor keeps the timer, so no worker is held up."""
        if name is None:
            names = ("sleep" if number == 1 else f"sleep_{number}" for number in count(1))
            name = next(each for each in names if all(step.name != each for step in self._steps))
        with blamed(self, name):
            seconds = whole_seconds(duration, "duration")
            return self._add(SleepStep(name=name, after=_steps_in(after), seconds=seconds))

    def __repr__(self) -> str:
        return f"Workflow({self.name!r})"

    def _add(self, step: Step) -> Step:
        if not is_a_name(step.name):
            raise TaskDefinitionError("give it a name of letters, digits, spaces, '_' and '-', with name=.")
        if any(other.name == step.name for other in self._steps) or (self._on_end and step.name == ON_END):
            raise TaskDefinitionError(
                "there is a step of that name already. Give this one another with name=."
            )
        self._steps.append(step)
        return step


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChildStep(Step):
    """A step that is a workflow."""

    workflow: Workflow
    undo: bool = False

    def __getitem__(self, name: str) -> Step:
        return _Inner(name=f"{self.name}.{name}", way=(self, _step_of(self.workflow, name)))

    def tasks(self) -> Iterator[TaskDefinition]:
        yield from declared(self.workflow).tasks

    def members(self) -> Iterator[tuple[str, TaskStep]]:
        for step in self.workflow._steps:
            if not step.follow_up:
                yield from ((f"{self.name}.{name}", member) for name, member in step.members())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Inner(Step):
    """A step of a child, as its parent sees it. Its origin is the way there: the child, and then the step."""

    way: tuple[Step, ...]

    @property
    def result(self) -> Any:
        return Reference(self.way, f"{self.name}.result")

    def __getitem__(self, name: str) -> Step:
        if not isinstance(child := self.way[-1], ChildStep):
            return super().__getitem__(name)
        return _Inner(name=f"{self.name}.{name}", way=(*self.way, _step_of(child.workflow, name)))


@dataclass(frozen=True)
class Declared:
    """All that was said about a workflow."""

    steps: tuple[Step, ...]
    params: ParamsCodec
    options: WorkflowOptions
    module: str | None
    source: str
    """The file and line that made it."""
    tasks: tuple[TaskDefinition, ...]
    family: tuple[Workflow, ...]
    """Itself, and its children at every depth."""
    on_end: TaskDefinition | None

    @property
    def all_steps(self) -> list[Step]:
        """Its children's too."""
        return [step for flow in self.family for step in flow._steps]

    @property
    def takes_folder(self) -> bool:
        mapped = (step for step in self.all_steps if isinstance(step, MapStep))
        return any(task.workspace for task in self.tasks) or any(step.takes_folder for step in mapped)

    @property
    def uses_store(self) -> bool:
        return self.takes_folder or any(task.signature.inputs for task in self.tasks)


def declared(flow: Workflow) -> Declared:
    tasks = (*(task for step in flow._steps for task in step.tasks()), *filter(None, [flow._on_end]))
    return Declared(
        tuple(flow._steps),
        flow._params,
        flow._options,
        *flow._origin,
        tasks,
        tuple(_family(flow)),
        flow._on_end,
    )


@contextmanager
def blamed(flow: Workflow, step: object = None) -> Iterator[None]:
    """Say where a mistake is."""
    try:
        yield
    except TaskDefinitionError as error:
        where = "" if step is None else f", step {step!r}"
        raise TaskDefinitionError(f"Workflow {flow.name!r}{where}: {error.reason}", code=error.code) from None


def _step_of(flow: Workflow, name: str) -> Step:
    if (step := next((step for step in flow._steps if step.name == name), None)) is None:
        raise TaskDefinitionError(
            f"{flow.name} has no step {name!r}.{did_you_mean(str(name), (s.name for s in flow._steps))}"
        )
    return step


def _family(flow: Workflow) -> Iterator[Workflow]:
    yield flow
    for step in flow._steps:
        if isinstance(step, ChildStep):
            yield from _family(step.workflow)


def _steps_in(after: object) -> tuple[Step | str, ...] | None:
    if after is None:
        return None
    steps = tuple(after) if isinstance(after, list | tuple) else (after,)
    steps = tuple(step.way[0] if isinstance(step, _Inner) else step for step in steps)
    if wrong := [step for step in steps if not isinstance(step, Step | str)]:
        raise TaskDefinitionError(f"after= takes what step() returned, or a step's name, not {wrong[0]!r}.")
    return steps
