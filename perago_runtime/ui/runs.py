"""The list of runs, and one run."""

from __future__ import annotations

import asyncio
import time
from contextlib import suppress
from typing import cast, get_args

from perago_runtime.errors import PeragoError
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.wire import read_workspace
from perago_runtime.ui.links import url
from perago_runtime.ui.pictures import Box, Graph
from perago_runtime.ui.view import Asked, View
from perago_runtime.wording import duration, parts_words
from perago_runtime.workflows.runs.attention import Case
from perago_runtime.workflows.runs.failures import failures_of
from perago_runtime.workflows.runs.finding import find_run
from perago_runtime.workflows.runs.listing import listed, newest_runs
from perago_runtime.workflows.runs.records import follow_ups_of, read_ledger, subject_of
from perago_runtime.workflows.runs.shape import PUBLICATION, predecessors, tries
from perago_runtime.workflows.runs.status import State, is_busy, with_progress
from perago_runtime.workflows.runs.step_status import StepStatus

ATTENTION_SECONDS = 8.0
MOST_TRIES = 300


async def attention(asked: Asked) -> View:
    return View(await asked.attention.cases(asked.given.get("workflow") or None), {})


async def runs(asked: Asked) -> View:
    state, name = (
        cast(State | None, asked.choice("state", get_args(State))),
        asked.given.get("workflow") or None,
    )
    found, has_more = await newest_runs(
        asked.backends.orchestrator, state, name, limit := asked.number("n", 30, 1000)
    )
    if not asked.is_a_page:
        return View(list(map(listed, found)), {})
    cases: list[Case] | None = None
    with suppress(TimeoutError):  # Each look goes on from where the last one got to.
        cases = await asyncio.wait_for(asked.attention.cases(name), ATTENTION_SECONDS)
    values = {"runs": found, "cases": cases, "states": get_args(State), "state": state, "workflow": name}
    more = has_more and limit < 1000 and url(state=state, workflow=name, n=min(1000, 3 * limit))
    return View(None, values | {"more": more})


async def run(asked: Asked) -> View:
    orchestrator, id = await find_run(asked.given["id"], asked.backends)
    ledger = await read_ledger(orchestrator, id)
    if ledger.manifest.kind == "rollback" and (subject := subject_of(ledger.run)) and asked.is_a_page:
        ledger = await read_ledger(orchestrator, id := subject)  # Its page has the compensations.
    follow_ups = await follow_ups_of(orchestrator, ledger)
    status = await with_progress(orchestrator, ledger, follow_ups)
    steps = {**status.steps, **({PUBLICATION: status.publication} if status.publication else {})}
    anchors = {name: f"step-{number}" for number, name in enumerate(steps)}
    boxes = {
        name: Box(name, _state(steps[name]), _detail(steps[name]), f"#{anchors[name]}", after)
        for name, after in predecessors(ledger).items()
    }
    location: Location | None = None
    with suppress(PeragoError):
        location = read_workspace(if_readable(ledger.run.input)).location
    is_going = await is_busy(orchestrator, ledger, follow_ups)
    tried, began = tries(ledger, follow_ups), ledger.run.created
    ended = max([began + 1, int(1000 * time.time()) * is_going, *(max(t.scheduled, t.ended) for t in tried)])
    values = {
        "run": status,
        "steps": steps,
        "anchors": anchors,
        "graph": Graph(boxes),
        "location": location,
        "tries": tried[-MOST_TRIES:],
        "earlier_tries": max(0, len(tried) - MOST_TRIES),
        "span": (began, ended),
        "failures": await failures_of(status, orchestrator),
        "conductor": orchestrator.link(id),
        "is_going": is_going,
    }
    return View(status, values)


def took(seconds: float | None) -> str:
    return f"{1000 * seconds:.0f} ms" if seconds is not None and seconds < 1 else duration(seconds)


def _state(step: StepStatus) -> str:
    return "partly_failed" if step.state == "committed" and step.failed_parts else step.state


def _detail(step: StepStatus) -> str:
    if step.parts:
        return parts_words(step.parts)
    tried = f"{step.attempts} attempts" * (step.attempts > 1)
    facts = "up to date" * step.up_to_date, tried, took(step.seconds), short(step.commit or "")
    return " · ".join(filter(None, facts))
