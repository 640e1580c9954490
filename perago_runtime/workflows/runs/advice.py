"""What a person can do about a run."""

from __future__ import annotations

import shlex
from collections.abc import Mapping

from perago_runtime.ports.orchestrator import OPEN_RUN, Run
from perago_runtime.ports.wishes import Wishes
from perago_runtime.workflows.manifest import OPEN
from perago_runtime.workflows.runs.ledger import Ledger, cause, code_of
from perago_runtime.workflows.runs.records import subject_of
from perago_runtime.workflows.runs.step_status import StepStatus, newest_notes
from perago_runtime.workflows.runs.turns import LINGER_SECONDS

_LASTING = {
    "head_moved": "Others changed the branch, so a retry would fail too. Submit a new run.",
    "invalid_params": "A retry would get the same params. Submit a new run, or change the task first.",
    "input_missing": "A retry would read the same commit. Put the input there, and submit a new run.",
    "parts_failed": "Mend the cause, and if that is the code, restart the workers. `perago retry {id}` then "
    "runs the parts that are left, on the same files. If the data is the cause, mend that, and submit a new "
    "run unless a watch does. Once a later run has finished, this one needs nothing.",
    **dict.fromkeys(
        ("no_parts", "parts_overlap", "too_many_parts"), "Nothing was changed. Submit a new run."
    ),
    "signal_timeout": "A signal that timed out cannot be retried. Submit a new run.",
}


def next_step(state: str, ledger: Ledger, steps: Mapping[str, StepStatus]) -> str | None:
    run = ledger.run
    retry = f"`perago retry {run.id}`"

    def named(kind: str, wanted: str) -> list[str]:
        return [s.name for s in ledger.manifest.steps if s.kind == kind and steps[s.name].state == wanted]

    if ledger.manifest.kind == "rollback":
        return f"This is a rollback. See `perago status {subject_of(run)}`."
    match state:
        case "queued":
            waiting = ledger.retries[0] if ledger.retries else run
            notes = newest_notes(waiting.attempts(OPEN))
            if ahead := notes.get("behind") or notes.get("holders"):
                return f"It waits for its turn, behind {' and '.join(ahead)}."
            return _unserved(waiting)
        case "created" | "running":
            if run.status == "PAUSED":
                return "It is paused. Resume it in Conductor."
            if signals := named("signal", "running"):
                any_of = next(step.any_of for step in ledger.manifest.steps if step.name == signals[0])
                first, *others = map(shlex.quote, any_of or signals[:1])
                return f"It waits for `perago signal {run.id} {first}`{''.join(f', or {o}' for o in others)}."
            return _unserved(run)
        case "finished" | "rolled_back" if failed := named("follow_up", "failed"):
            return f"The follow-up {', '.join(failed)} failed. Mend the cause, and run {retry}."
        case "failed":
            lasting = _LASTING.get(code_of(cause(run, ledger.manifest)) or "", "").format(id=run.id)
            advice = lasting or (
                f"Nothing needs undoing. {retry} resumes it, with the same params and files. "
                "If those are the cause, submit a new run."
            )
            return advice + " A new run needs another key." * bool(Wishes.of(run).key)
        case "needs_confirm" if code_of(cause(run, ledger.manifest)) in ("signal_timeout", "head_moved"):
            return f"It can neither go on nor roll back. Do the rest by hand, and `perago dismiss {run.id}`."
        case "needs_confirm":
            return f"It is too late to roll back, so nothing was undone. Mend the cause, and {retry} ends it."
        case "needs_rollback" if ledger.is_rolling_back:
            under_way = [each for each in ledger.current_rollbacks if each.status in OPEN_RUN]
            return _unserved(under_way[0])
        case "needs_rollback":
            return f"No rollback has started. `perago cancel {run.id}` starts it."
        case "rollback_failed":
            stuck = [step.name for step in ledger.outstanding if steps[step.name].state == "rollback_failed"]
            skip = (
                f" If you undo {stuck[-1]} by hand, add `--skip {shlex.quote(stuck[-1])}`." if stuck else ""
            )
            return f"Mend the cause, and {retry} rolls back what is left.{skip}"
    return None


def while_retrying(ledger: Ledger) -> str:
    gain = f", and the next may start in about {LINGER_SECONDS} s" if ledger.manifest.max_runs else ""
    cancel = f"`perago cancel {ledger.run.id}`"
    return (
        f"Each try reads the same files. If those are the cause, {cancel} ends the run{gain}. If the code "
        "is, mend it, restart the workers, and submit a new run, which does the old code's parts again."
    )


def _unserved(run: Run) -> str | None:
    if any(
        t.poll_count and (t.status == "IN_PROGRESS" or (t.status == "SCHEDULED" and t.notes))
        for t in run.tasks
    ):
        return None
    waiting = [task for task in run.tasks if task.status == "SCHEDULED" and task.is_for_workers]
    if not waiting:
        return None
    if waiting[0].retry:
        return f"{waiting[0].name} is to be tried again, once its delay is over and a worker takes it."
    domain = f" --domain {shlex.quote(run.domains['*'])}" if "*" in run.domains else ""
    return f"{waiting[0].name} waits for a worker. If none is up, run `perago start TARGET{domain}`."
