"""Signals. Conductor answers 200 to one that comes too early or too late, and drops it, so we look."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence

from pydantic import TypeAdapter, ValidationError

from perago_runtime.authoring.codecs.problems import locate
from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.backends.embedded.expressions import look_up
from perago_runtime.errors import PeragoError, UsageError
from perago_runtime.ports.clock import now
from perago_runtime.ports.orchestrator import OPEN_RUN, OPEN_TASK, Json, Orchestrator
from perago_runtime.workflows.manifest import StepEntry
from perago_runtime.workflows.runs.records import read_ledger
from perago_runtime.workflows.runs.status import state_of
from perago_runtime.workflows.runs.step_status import is_skipped

_TYPES = {"string": str, "integer": int, "number": float, "boolean": bool, "object": dict, "array": list}


async def send_signal(
    orchestrator: Orchestrator,
    workflow_id: str,
    name: str,
    data: Json,
    *,
    timeout: float | None = None,
    on_early: Callable[[], None] | None = None,
    longest_pause: float = 1.0,
) -> None:
    """Returns once the run has the signal. Sending the same one again does no harm."""
    started, pause = now(), 0.02
    while True:
        ledger = await read_ledger(orchestrator, workflow_id)
        step, answered = find_signal(ledger.manifest.steps, name, data)
        wait = next(reversed(ledger.run.attempts(step.reference)), None)
        if wait and wait.status == "COMPLETED":
            if wait.output.get("signalled") and wait.output.get("data") == answered:
                return
            cause = "has had it already, with other data" if wait.output else "stopped waiting for it"
            if step.any_of and (first := wait.output.get("data")) and first["signal"] != answered["signal"]:
                cause = f"has had {first['signal']!r} in its place"
            raise _undelivered(name, f"run {workflow_id} {cause}.")
        if not wait and is_skipped(step, ledger.run):
            raise _undelivered(name, f"run {workflow_id} has skipped that step.")
        if ledger.run.status not in OPEN_RUN and not ledger.retries:
            raise _undelivered(name, f"run {workflow_id} has ended, as {state_of(ledger)}.")
        if wait and wait.status in OPEN_TASK:
            await orchestrator.finish_wait(wait, answer(answered))
        elif timeout is not None and now() - started >= timeout:
            raise _undelivered(name, f"run {workflow_id} did not get to it in {timeout:g} s. Send it again.")
        elif on_early:
            on_early()
            on_early = None
        await asyncio.sleep(pause)
        pause = min(pause * 1.3, longest_pause)


def answer(data: Json) -> Json:
    return {"signalled": True, "data": data}


def find_signal(steps: Sequence[StepEntry], name: str, data: Json) -> tuple[StepEntry, Json]:
    """Its step, and the result for that.

    Refuses data that would fail a later step, and so roll the run back over a slip of the keyboard.
    """
    signals = {full: step for step in steps if step.kind == "signal" for full in _names(step)}
    found = [name] if name in signals else [full for full in signals if full.endswith(f".{name}")]
    if len(found) != 1:
        names = found or list(signals)
        hint = did_you_mean(name, names) if not found else ""
        choices = f" Choose from: {', '.join(names)}." if names else " It waits for none."
        raise UsageError(
            f"The workflow has {'more than one' if found else 'no'} signal {name!r}.{hint or choices}"
        )
    step = signals[found[0]]
    # What one of several signals must bring is not known, since its steps may be for another.
    if step.any_of:
        return step, {"signal": found[0].rpartition(".")[2], "data": data}
    if missing := [locate("data", path) for path, _ in step.needs if look_up(data, path) is None]:
        raise UsageError(f"The signal {name!r} needs {', '.join(missing)}, which later steps use. Add that.")
    for path, wanted in step.needs:
        try:
            TypeAdapter(_TYPES.get(wanted or "", object)).validate_python(look_up(data, path))
        except ValidationError:
            raise UsageError(
                f"The signal {name!r} needs a JSON {wanted} as {locate('data', path)}."
            ) from None
    return step, data


def _names(step: StepEntry) -> list[str]:
    return [f"{step.name}.{signal}" for signal in step.any_of] or [step.name]


def _undelivered(name: str, cause: str) -> PeragoError:
    return PeragoError(
        f"The signal {name!r} was not delivered: {cause}", code="signal_undelivered", terminal=True
    )
