"""Signals."""

import json
import signal

import pytest

from tests.support.waiting import eventually
from tests.worker.stage import are_gone


def test_sigterm_lets_the_running_task_publish_and_takes_no_other(lake):
    pod = lake.start("writer", "plain", slots=2)
    running = lake.submit("writer", "wait")
    lake.heard("it.began")
    family = pod.descendants()

    pod.process.signal(signal.SIGTERM)
    pod.event("draining")
    later = lake.submit("plain")
    assert (pod.get("/readyz").status_code, pod.get("/healthz").status_code) == (503, 200)
    lake.say("it.go")

    assert pod.process.wait() == 0
    assert lake.attempt(running)["status"] == "COMPLETED"
    assert lake.files() == {"data/it.txt": b"retry 0"}
    assert lake.lakefs.branches(lake.repository) == ["main"]
    assert lake.attempt(later)["status"] == "SCHEDULED"
    assert are_gone(family)


def budget(grace, **more):
    return {"TEST_BUDGET": json.dumps({"worker_shutdown_grace_seconds": grace, **more})}


@pytest.mark.parametrize(
    "env",
    [budget(8), budget(600, lakefs_merge_timeout_seconds=600)],
    ids=["the grace runs out", "the merge would not fit"],
)
def test_work_that_cannot_finish_is_handed_back_with_no_retry_spent(lake, env):
    pod = lake.start("writer", env=env)
    run = lake.submit("writer", "ignore_cancellation")
    began = lake.heard("it.began")

    pod.process.signal(signal.SIGTERM)

    assert pod.process.wait() == 0
    lake.heard("it.told")
    assert [(each["status"], each["retryCount"]) for each in lake.attempts(run)] == [("SCHEDULED", 0)]
    assert pod.event("ended")["outcome"] == "released"
    assert are_gone([began["pid"], *began["helpers"]])
    assert lake.files() == {}


def test_a_report_that_cannot_be_delivered_does_not_outlast_the_grace(lake, proxy):
    conductor = proxy(lake.conductor)
    pod = lake.start("writer", env={**conductor.env, **budget(2)})
    refused = conductor.on("POST", "/tasks$", times=None).answer(503)
    lake.submit("writer")
    refused.wait()

    pod.process.signal(signal.SIGTERM)

    assert pod.process.wait() == 0  # The lease would have it go on trying for ten minutes.
    assert pod.event("ended")["outcome"] == "abandoned"


def test_a_task_that_arrives_during_the_drain_is_handed_back_unstarted(stage, proxy):
    conductor = proxy(stage.conductor)
    run = stage.submit("plain", "wait")
    late = conductor.on("GET", "/poll/batch/").hold_reply()
    pod = stage.start("plain", env=conductor.env)
    late.wait()

    pod.process.signal(signal.SIGINT)
    pod.event("draining")
    late.release()

    assert pod.process.wait() == 0
    assert stage.attempt(run)["status"] == "SCHEDULED"
    assert not (stage.meeting / "it.began").exists()


def test_a_second_signal_stops_at_once(stage):
    pod = stage.start("plain")
    run = stage.submit("plain", "hold_the_gil")
    began = stage.heard("it.began")

    pod.process.signal(signal.SIGTERM)
    pod.event("draining")
    pod.process.signal(signal.SIGTERM)

    assert pod.process.wait() == 128 + signal.SIGTERM  # The grace is two minutes.
    assert pod.event("interrupted")
    if pod.event("ended")["outcome"] != "abandoned":  # On a slow machine, a second is too short.
        assert stage.attempt(run)["status"] == "SCHEDULED"
    assert are_gone([began["pid"], *began["helpers"]])


def test_a_worker_that_is_still_starting_is_alive_but_not_ready_and_can_be_stopped(stage):
    stage.say("hold-import")
    pod = stage.spawn("plain")
    imports = stage.meeting / "imports"
    eventually(lambda: imports.exists() and imports.read_text())
    assert (pod.get("/healthz").status_code, pod.get("/readyz").text) == (200, "starting\n")
    family = pod.descendants()

    pod.process.signal(signal.SIGTERM)

    assert pod.process.wait() == 0
    assert are_gone(family)
