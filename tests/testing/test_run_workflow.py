import threading

import pytest

from perago_runtime import PeragoError, Workflow
from perago_runtime.testing import run_workflow
from tests.support import CHECKOUT
from tests.workflows.parts import Note, act
from workers import fulfil_order, publish_sales

ORDER = fulfil_order.Order(id="A-1", sku="beans", amount="18.50")
APPROVED = {"approved": {"by": "sam"}}


@pytest.fixture(autouse=True)
def shop(monkeypatch, tmp_path):
    monkeypatch.setenv("SHOP_HOME", str(tmp_path))


def test_functions_run_on_this_thread_so_that_a_patch_can_fail_one(monkeypatch):
    def shipment(**_):
        raise RuntimeError(threading.current_thread().name)

    monkeypatch.setattr(fulfil_order, "Shipment", shipment)

    run = run_workflow(fulfil_order.flow, ORDER, signals=APPROVED)

    assert (run.state, run.files, run.steps["ship"].attempts) == ("rolled_back", {}, 4)
    assert run.reason == "task_exception: step ship: RuntimeError: MainThread"
    assert run.calls[-2:] == ["orders.refund", "orders.release"]


def test_a_signal_that_is_not_given_times_out_at_once():
    run = run_workflow(fulfil_order.flow, ORDER)

    assert (run.state, run.calls) == ("rolled_back", ["orders.reserve", "orders.release"])
    assert run.reason.startswith("signal_timeout:")


def test_a_wait_that_would_never_end_is_an_error():
    flow = Workflow("waits")
    flow.sleep("30d")
    flow.wait_for_signal("go")

    with pytest.raises(PeragoError, match="would wait for the signal 'go' for ever"):
        run_workflow(flow)


def test_params_are_checked_and_get_their_defaults_before_any_step():
    class Greeting(Note):
        text: str = "hello"

    flow = Workflow("greets", params=Greeting)
    flow.step(act, params={"text": flow.params.text})

    refused = run_workflow(flow, {"text": 1})

    assert run_workflow(flow).result == {"text": "hello"}
    assert (refused.state, refused.calls, refused.reason[:15]) == ("failed", [], "invalid_params:")


def test_with_every_completion_lost_the_pipeline_is_still_one_commit():
    files = CHECKOUT / "workers/sample_repository"

    plain, repeated = (
        run_workflow(publish_sales.flow, files=files, fault=f) for f in (None, "lost_completion")
    )

    assert (repeated.state, repeated.files) == ("finished", plain.files)
    assert sorted(repeated.calls) == sorted(plain.calls * 2)
    assert [commit.state for commit in repeated.commits if commit.task != "reports.index"] == ["published"]


def test_with_every_completion_lost_an_undo_still_takes_back_all_attempts():
    order = ORDER.model_copy(update={"country": "AQ"})

    run = run_workflow(fulfil_order.flow, order, signals=APPROVED, fault="lost_completion")

    assert (run.state, run.files) == ("rolled_back", {})
    assert [commit.state for commit in run.commits] == ["published", "undone", "superseded"]


def test_a_child_that_ends_with_a_sleep_shows_the_result_that_it_gives():
    flow, child = Workflow("parent"), Workflow("child")
    child.step(act, params={"text": "done"})
    child.sleep("1h")
    flow.step(child)

    run = run_workflow(flow)

    assert run.steps["child"].result == run.result == {"text": "done"}
