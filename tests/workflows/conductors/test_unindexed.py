"""A Conductor with indexing off, which moves payloads over 100 KB to a table that it serves."""

import json
import uuid

from tests.workflows.bookings import PATIENCE, once, served_by

served, bookings = served_by("unindexed_conductor")

JSON = {"Content-Type": "application/json"}


def test_sagas_are_compensated_once_however_they_began_and_ended(bookings):
    runs = {
        "submitted": bookings.submit(key="submitted"),
        "started": bookings.start(key="started"),
        "cancelled": bookings.start("shared", key="cancelled", held=True),
    }
    bookings.until_shipping(runs["cancelled"])
    runs["cancelled"].cancel()
    bookings.let_fail("cancelled")

    for key, run in runs.items():
        assert run.wait(PATIENCE).state == "rolled_back"
        run.cancel()
        assert (run.wait(PATIENCE).state, bookings.unbooked()[key]) == ("rolled_back", once(key))


def test_a_list_and_doctor_say_that_they_cannot_know(bookings):
    listed = bookings.perago("status", "--state", "needs_rollback")
    checks = {c["check"]: c for c in bookings.perago("doctor", "--json").json["checks"]}

    assert (listed.returncode != 0, listed.stdout, "no way to know" in listed.stderr) == (True, "", True)
    assert (checks["indexing"]["status"], "cannot know" in checks["indexing"]["detail"]) == ("warning", True)


def test_register_refuses_a_saga_where_runs_cannot_be_found_at_all(bookings, proxy):
    """As on Redis, where the lookup by correlation id is a search too."""
    redis = proxy(bookings.conductor)
    redis.on("GET", "/correlated/", times=None).answer(200, headers=JSON, body="[]")

    refused = bookings.perago("register", bookings.target, **redis.env)

    assert (refused.returncode, "conductor.indexing.enabled=true" in refused.stderr) == (2, True)
    assert bookings.perago("register", f"{bookings.target}:book", **redis.env).returncode == 0


def test_offloaded_params_and_results_reach_steps_compensations_and_status(bookings):
    status = bookings.submit("twice", key="big", padding=200_000, note="n" * 200_000).wait(PATIENCE)

    assert (status.state, len(status.steps["book"].result["padding"])) == ("rolled_back", 200_000)
    assert bookings.unbooked()["big"] == once("big", padding=200_000) * 2
    assert len(bookings.submit("book", padding=200_000).wait(PATIENCE).result["padding"]) == 200_000


def test_a_payload_behind_a_signed_url_is_fetched_from_there(bookings, proxy):
    run = bookings.submit("book", padding=200_000)
    run.wait(PATIENCE)
    front, bucket, signed = proxy(bookings.conductor), proxy(bookings.conductor), uuid.uuid4().hex
    location = json.dumps({"uri": f"{bucket.url}/bucket/object?signature={signed}"})
    front.on("GET", "/externalstoragelocation", times=None).answer(200, headers=JSON, body=location)
    bucket.on("GET", "/bucket/").answer(503)
    bucket.on("GET", "/bucket/", times=None).answer(200, body='{"result": {"from": "the bucket"}}')

    done = bookings.perago("status", run.id, "--json", **front.env)

    assert (done.json["result"], signed in done.output) == ({"from": "the bucket"}, False)
