"""What Conductor on PostgreSQL stores, and then cannot index."""

import json
import uuid

import pytest

from perago_runtime import PeragoError, TaskInputError
from perago_runtime.backends.choose import Backends
from perago_runtime.settings import load_settings
from tests.support import async_eventually
from tests.workflows.bookings import PATIENCE, once, served_by

served, bookings = served_by("conductor")


@pytest.fixture(autouse=True)
def _on_postgresql(conductor):
    if "PostgreSQL" not in conductor.label:
        pytest.skip(f"No PostgreSQL: the shared Conductor is {conductor.label}")


def test_a_nul_in_a_reason_is_spelled_out(bookings):
    status = bookings.submit(key="reason", nul_in="reason").wait(PATIENCE)

    assert (status.state, status.reason) == ("rolled_back", r"task_terminal: step ship: a\x00b")
    assert bookings.unbooked()["reason"] == once("reason")


def test_a_nul_in_a_result_is_refused_by_field(bookings):
    status = bookings.submit(nul_in="result").wait(PATIENCE)

    assert status.state == "failed"
    assert status.reason.startswith("bad_result: step book: result.ids[0] holds a NUL character")


def test_params_that_the_index_would_refuse_start_nothing(bookings):
    with pytest.raises(TaskInputError, match=r"params\.note holds a NUL"):
        bookings.submit(note="a\0b")
    with pytest.raises(TaskInputError, match="too many different words in the params"):
        bookings.submit(note=" ".join(str(uuid.uuid4()) for _ in range(14_000)))


def test_text_that_only_looks_like_a_nul_or_is_only_long_is_carried(bookings):
    run = bookings.submit(key="long", note=r"\u0000", padding=2_000_000)

    assert run.wait(PATIENCE).state == "rolled_back"
    assert bookings.unbooked()["long"] == once("long", padding=2_000_000)


def test_a_result_with_too_many_words_is_refused_and_the_run_ends(bookings):
    status = bookings.submit(ids=14_000).wait(PATIENCE)

    assert (status.state, status.reason.partition(":")[0]) == ("failed", "result_too_large")
    assert "200 KiB" in status.reason


def test_results_that_fit_only_one_at_a_time_are_all_compensated(bookings):
    assert bookings.submit("twice", key="two", ids=8_000).wait(PATIENCE).state == "rolled_back"
    assert bookings.unbooked()["two"] == once("two", ids=8_000) * 2


def workflow_file(bookings, body):
    path = bookings.home / f"more_{uuid.uuid4().hex[:8]}.py"
    path.write_text(f"from {bookings.name} import *\nmore = {body}\n")
    return f"{path}:more"


@pytest.mark.parametrize(
    ("length", "params", "words"),
    [(120, {}, "has 129 characters"), (119, {}, None), (40, {"note": "\0"}, "params.note holds a NUL")],
)
def test_register_refuses_a_definition_that_the_index_would(bookings, length, params, words):
    name = uuid.uuid4().hex.ljust(length, "n")
    target = workflow_file(
        bookings, f"Workflow({name!r})\nmore.step(book, params={params}, compensate=unbook)"
    )

    done = bookings.perago("register", target)

    is_there = bookings.conductor.request("GET", f"/metadata/workflow/{name}").is_success
    assert (done.returncode, is_there) == ((2, False) if words else (0, True))
    assert words is None or words in done.stderr


def test_results_that_would_meet_in_one_input_count_together(bookings):
    steps = "".join(f"{n} = more.step(book, name='{n}', params={{'ids': 8000}})\n" for n in "ab")
    target = workflow_file(
        bookings,
        f"Workflow('{bookings.name}.meeting')\n{steps}"
        f"@task(name='{bookings.name}.both')\ndef both(params: dict) -> None: ...\n"
        "more.step(both, params={'a': a.result.ids, 'b': b.result.ids})",
    )
    assert bookings.perago("register", target).returncode == 0

    done = bookings.perago("submit", target, "--wait", "--json")

    assert done.json["reason"].startswith("result_too_large: step b: ")


def test_a_signal_with_a_nul_is_refused_and_the_run_still_takes_another(bookings):
    name = f"{bookings.name}.asking"
    target = workflow_file(bookings, f"Workflow({name!r})\nmore.wait_for_signal('go')")
    assert bookings.perago("register", target).returncode == 0
    run = bookings.perago("submit", target).stdout.strip()

    refused = bookings.perago("signal", run, "go", "--data", json.dumps({"by": "\0"}))

    assert "data.by holds a NUL" in refused.stderr
    assert bookings.perago("signal", run, "go").returncode == 0


async def test_any_text_can_be_logged_and_the_servers_own_words_are_shown_when_it_fails(bookings):
    name = uuid.uuid4().hex
    definition = {"name": name, "tasks": [{"name": name, "taskReferenceName": "step", "type": "SIMPLE"}]}
    async with Backends(load_settings()) as backends:
        orchestrator = backends.orchestrator
        id = await orchestrator.start(definition, {})
        delivery = await async_eventually(lambda: orchestrator.poll(name, worker_id="w", wait=1), PATIENCE)

        await orchestrator.log(delivery, "a\0b \udc80")
        await orchestrator.terminate(id, "c\0d")

        assert await orchestrator.logs(delivery.task.id) == [r"a\x00b \udc80"]
        assert (await orchestrator.run(id)).reason == r"c\x00d"
        with pytest.raises(PeragoError, match=r"HTTP 500: .*value too long"):
            await orchestrator.start(definition | {"name": "n" * 130}, {})
