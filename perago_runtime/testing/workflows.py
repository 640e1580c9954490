"""Running a whole workflow in a test."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.workflow import Workflow
from perago_runtime.authoring.loading.finding import gather
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.errors import UsageError
from perago_runtime.execution.call import Call, Hear
from perago_runtime.execution.caller import CallerRunner
from perago_runtime.ports.orchestrator import TaskRecord
from perago_runtime.ports.wire import workspace_json
from perago_runtime.ports.wishes import Wishes
from perago_runtime.testing.faults import Failing, Fault, Moment, fails_after, injected, spots_for
from perago_runtime.testing.sandbox import MAIN, TIMELESS, Files, State, sandbox, visible
from perago_runtime.upkeep.history import HistoryEntry
from perago_runtime.workflows.compiler.footprints import static_pins
from perago_runtime.workflows.jobs import jobs_here
from perago_runtime.workflows.manifest import StepEntry, steps_of
from perago_runtime.workflows.runs.step_status import StepStatus
from perago_runtime.workflows.steering.local import answers_for, run_here
from perago_runtime.workflows.steering.program import params_of, program_for


@dataclass(frozen=True)
class WorkflowRun:
    """How a workflow ended, once its rollback and its follow-ups had too.

    Attributes:
        state: As `perago status` gives it, such as `finished`, `failed` or `rolled_back`.
        result: Its last step's result, as JSON. Empty unless it finished.
        reason: Why it is in that state. It starts with the error's code.
        steps: By name, each with `state`, `attempts`, `result` and `reason`.
        calls: The names of the tasks whose functions were called, in order.
        files: What the branch holds afterwards, by path from its root.
        commits: The commits that the run and its rollback put on the branch, newest first.
        metrics: What the functions recorded, each with `kind`, `name`, `value` and `labels`.
    """

    state: str
    result: dict[str, Any]
    reason: str | None
    steps: Mapping[str, StepStatus] = field(repr=False)
    calls: list[str] = field(repr=False)
    files: dict[str, bytes] = field(repr=False)
    commits: list[HistoryEntry] = field(repr=False)
    metrics: list[Measurement] = field(repr=False)
    _state: State = field(default_factory=dict, repr=False)


def run_workflow(
    flow: Workflow,
    params: object = None,
    *,
    files: Files | None = None,
    inputs: Mapping[str, Files] | None = None,
    after: WorkflowRun | None = None,
    signals: Mapping[str, object] | None = None,
    fault: Fault | None = None,
    fail: Mapping[str, Moment] | None = None,
    labels: Mapping[str, str] | None = None,
) -> WorkflowRun:
    """Run a workflow's compiled definition, with its functions on this thread, one at a time.

    No time passes: retries have no delay, a sleep ends at once, and a signal that is not given times out.

    Args:
        flow: The workflow.
        params: A dict, or an instance of its params type.
        files: The branch's files, from its root: text or bytes by path, or a folder to copy.
        inputs: The same for each other place that an `Input` names, by "repo/branch" or "repo@ref".
        after: An earlier run, whose branch this one starts from. `files` are then changes, and None deletes.
        signals: The data to answer each signal with, by name.
        fault: `"lost_completion"` loses the completion of each task's first attempt, so that it runs twice.
        fail: Fails each attempt `"before"` its function, `"after"` it, or `"cut_off"`: with its work done and
            no result. A key names a step, a function, a task, or is "STEP:compensate" or "STEP:confirm".
        labels: As for `submit`.
    """
    if not isinstance(flow, Workflow):
        raise UsageError(f"run_workflow takes a Workflow, not {flow!r}. For one task, use run_task.")
    program = program_for(flow, overrides=TIMELESS)
    definition = program.definition | {"timeoutSeconds": 0}
    data = {name: ParamsCodec().encode(value) for name, value in (signals or {}).items()}
    answers = answers_for(definition, data)
    runner = _Counting(tasks := (loaded := gather([flow])).tasks)
    spots, wishes = spots_for(fail or {}, steps_of(definition), tasks), Wishes(labels=labels or {}).checked()

    async def run(given: object) -> WorkflowRun:
        async with sandbox(fault) as box:

            async def let_time_pass(step: StepEntry, wait: TaskRecord) -> None:
                if "duration" not in wait.input:
                    raise UsageError(
                        f"{flow.name} would wait for the signal {step.name!r} for ever. "
                        f"Answer it with signals={{{(*step.any_of, step.name)[0]!r}: {{}}}}."
                    )
                await box.services.orchestrator.finish_wait(wait, {})

            pins = await box.restore(after._state if after else {})
            for pin, elsewhere in {**dict.fromkeys(static_pins(tasks)), **(inputs or {})}.items():
                pins |= await box.pinned(pin, elsewhere, "")
            workspace = workspace_json(MAIN, await box.seed(files, ""))
            input = {"workspace": workspace, "params": given or {}} | replace(wishes, pins=pins).input()
            jobs = jobs_here(loaded, box.folders, runner)
            status = await run_here(
                definition,
                input,
                {name: Failing(job, spots) for name, job in jobs.items()},
                box.services,
                observe=box.observe,
                companions=program.companions,
                answers=answers,
                on_wait=let_time_pass,
            )
            branch = await box.state(pins)
            outcome = status.steps, runner.calls, visible(branch), await box.commits(), box.metrics, branch
            return WorkflowRun(status.state, dict(status.result or {}), status.reason, *outcome)

    return runner.serve(run(params_of(flow).encode(params)))


class _Counting(CallerRunner):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.calls: list[str] = []

    async def call(self, call: Call, hear: Hear) -> dict[str, Any]:
        self.calls.append(call.task)
        result = await super().call(call, hear)
        if fails_after.get():
            raise injected("after")
        return result
