"""The two examples, with a failure at every step, confirm and compensation. Both pairs must agree."""

import json

import pytest

from tests.support import CHECKOUT
from tests.workflows.world import scenario, states
from workers import fulfil_order, publish_sales, shop

ORDER = {"id": "A-1", "sku": "beans", "amount": "18.50"}
RAW = {"sales/raw/q2.csv": (CHECKOUT / "workers/sample_repository/sales/raw/2025-q2.csv").read_text("utf-8")}
PIPELINE = ["clean", "check", "total", "months", "regions", "reconcile", "index"]
PUBLISHED = {"sales/clean/q2.csv", "reports/regions/revenue.csv", "reports/months/revenue.csv"}


async def order(scene):
    await scene.start(fulfil_order.flow, ORDER)
    if "reserve" not in scene.faults:
        await scene.signal("approved", by="sam")  # Before the step is open.
    return await scene.wait()


def books(scene):
    """What the shop has on the order's stock and payment."""
    keys = {
        step: scene.seen[step].context["idempotency_key"]
        for step in ("reserve", "charge")
        if step in scene.seen
    }
    return shop.look_up("stock", keys["reserve"]), shop.look_up("payments", keys.get("charge", "none"))


def pipeline_calls(scene):
    """With the two parallel writers in a fixed order."""
    return [*scene.calls[:3], *sorted(scene.calls[3:5]), *scene.calls[5:]]


@scenario
async def test_an_order_goes_through_and_is_confirmed_last(scene):
    status = await order(scene)

    assert (status.state, status.result) == ("finished", {"tracking": "NL-A-1"})
    assert scene.calls == ["reserve", "charge", "invoice", "ship", "confirm reserve"]
    assert set(states(status).values()) == {"committed"}
    assert books(scene) == ("sold", "charged")
    invoice = json.loads((await scene.files())["invoices/A-1.json"])
    assert (invoice["approved_by"], invoice["order"]["country"]) == ("sam", "NL")
    assert status.workspace["ref"] == status.steps["invoice"].commit == await scene.head()


@pytest.mark.parametrize(
    ("step", "state", "calls", "commits", "left"),
    [
        ("reserve", "failed", "reserve", [], (None, None)),
        ("charge", "rolled_back", "reserve,charge,undo reserve", [], ("released", None)),
        (
            "invoice",
            "rolled_back",
            "reserve,charge,invoice,undo charge,undo reserve",
            [],
            ("released", "refunded"),
        ),
        (
            "ship",
            "rolled_back",
            "reserve,charge,invoice,ship,undo charge,undo reserve",
            ["publish", "undo"],
            ("released", "refunded"),
        ),
    ],
    ids=["reserve", "charge", "invoice", "ship"],
)
@scenario
async def test_a_failed_step_takes_back_what_came_before_it(scene, step, state, calls, commits, left):
    scene.fail(step)

    status = await order(scene)

    assert (status.state, status.steps[step].state) == (state, "failed")
    assert status.reason == f"task_failed: step {step}: As the test asked."
    assert scene.calls == calls.split(",")
    assert (await scene.commits(), await scene.files(), books(scene)) == (commits, {}, left)


@scenario
async def test_a_failed_confirm_cancels_nothing_and_resumes(scene):
    scene.fail("confirm reserve")

    stuck = await order(scene)

    assert (stuck.state, stuck.steps["reserve"].confirm.state) == ("needs_confirm", "failed")
    assert stuck.reason.startswith("task_failed: confirming reserve:")
    assert books(scene) == ("held", "charged")
    scene.mend()
    assert (await scene.retry()).state == "finished"
    assert scene.calls == ["reserve", "charge", "invoice", "ship", "confirm reserve", "confirm reserve"]
    assert (books(scene), await scene.commits()) == (("sold", "charged"), ["publish"])


@pytest.mark.parametrize(
    ("step", "expected", "calls"),
    [
        ("charge", ("rollback_failed", "needs_rollback"), ["undo charge", "undo charge", "undo reserve"]),
        ("reserve", ("rolled_back", "rollback_failed"), ["undo charge", "undo reserve", "undo reserve"]),
    ],
    ids=["refund", "release"],
)
@scenario
async def test_a_failed_compensation_waits_for_a_person_and_only_the_rest_is_retried(
    scene, step, expected, calls
):
    scene.fail("ship", f"undo {step}")

    stuck = await order(scene)

    assert stuck.state == "rollback_failed"
    assert (stuck.steps["charge"].state, stuck.steps["reserve"].state) == expected
    assert stuck.reason.startswith(f"task_failed: compensating {step}:")
    assert stuck.cause.startswith("task_failed: step ship:")
    scene.mend()
    assert (await scene.retry()).state == "rolled_back"
    assert scene.calls[4:] == calls
    assert (books(scene), await scene.commits()) == (("released", "refunded"), ["publish", "undo"])


@scenario
async def test_an_undo_refuses_to_lose_somebody_elses_edit_until_a_person_steps_in(scene):
    scene.fail("ship")
    shipping = scene.hold("ship")
    await scene.start(fulfil_order.flow, ORDER)
    await scene.signal("approved", by="sam")
    await scene.reached("ship")
    await scene.commit({"invoices/A-1.json": "corrected"})
    shipping.set()

    stuck = await scene.wait()

    assert (stuck.state, stuck.steps["invoice"].state) == ("rollback_failed", "rollback_failed")
    assert stuck.reason.startswith("undo_conflict: compensating invoice: 'invoices/A-1.json' changed")
    assert "--skip invoice" in stuck.advice
    assert (await scene.retry(skip=["invoice"])).state == "rolled_back"
    assert (await scene.files(), books(scene)) == (
        {"invoices/A-1.json": "corrected"},
        ("released", "refunded"),
    )


@scenario
async def test_the_pipeline_is_one_commit_that_no_reader_sees_half_of(scene):
    before = await scene.commit(RAW)
    gate = scene.hold("reconcile")
    await scene.start(publish_sales.flow)
    await scene.reached("reconcile")
    assert await scene.head() == before
    gate.set()

    status = await scene.wait()

    assert (status.state, status.result, pipeline_calls(scene)) == (
        "finished",
        {"revenue": "333.50"},
        PIPELINE,
    )
    assert (await scene.repository.resolve(status.workspace["ref"])).parents == (before,)
    assert status.publication.commit == status.workspace["ref"]
    assert status.workspace["branch"] == scene.location.branch
    files = await scene.files()
    assert set(files) == {*RAW, *PUBLISHED, "reports/index.json"}
    assert files["reports/regions/revenue.csv"] == "region,revenue\nNORTH,244.00\nSOUTH,25.50\nWEST,64.00\n"
    assert (await scene.commits(), await scene.private_branches()) == (["publish", "publish"], [])


@pytest.mark.parametrize("step", PIPELINE[:-1])
@scenario
async def test_a_failed_pipeline_leaves_no_trace_and_resumes_where_it_stopped(scene, step):
    before = await scene.commit(RAW)
    scene.fail(step)

    status = await scene.run(publish_sales.flow)

    assert (status.state, status.steps[step].state, status.steps["index"].state) == (
        "failed",
        "failed",
        "pending",
    )
    assert (await scene.head(), await scene.private_branches()) == (before, [])
    scene.mend()
    assert (await scene.retry()).state == "finished"
    assert scene.calls.count(step) == 2
    assert all(scene.calls.count(each) == 1 for each in {*PIPELINE} - {step, "months", "regions"})
    assert set(await scene.files()) == {*RAW, *PUBLISHED, "reports/index.json"}
    assert (await scene.commits(), await scene.private_branches()) == (["publish", "publish"], [])


@scenario
async def test_a_pipeline_that_was_overtaken_publishes_nothing(scene):
    await scene.commit(RAW)
    gate = scene.hold("reconcile")
    await scene.start(publish_sales.flow)
    await scene.reached("reconcile")
    theirs = await scene.commit({"elsewhere": "theirs"})
    gate.set()

    status = await scene.wait()

    assert (status.state, status.publication.state) == ("failed", "failed")
    assert status.reason.startswith("head_moved: the publication:")
    assert (await scene.head(), await scene.private_branches()) == (theirs, [])


@scenario
async def test_a_failed_follow_up_leaves_the_run_finished_and_is_retried_alone(scene):
    await scene.commit(RAW)
    scene.fail("index")

    status = await scene.run(publish_sales.flow)

    assert (status.state, status.steps["index"].state) == ("finished", "failed")
    assert set(await scene.files()) == {*RAW, *PUBLISHED}
    scene.mend()
    assert (await scene.retry()).steps["index"].state == "committed"
    assert pipeline_calls(scene) == [*PIPELINE, "index"]
    assert "reports/index.json" in await scene.files()
