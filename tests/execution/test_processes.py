"""The processes that run functions: crashes, cancellation, leftovers, and who dies with whom."""

import os
import signal
import sys

import psutil
import pytest

from tests.support.waiting import eventually
from tests.worker.stage import are_gone


def test_a_crash_fails_its_attempt_by_name_and_others_go_on(stage):
    pod = stage.start("plain", slots=2)
    bystander = stage.submit("plain", "wait", "bystander")
    stage.heard("bystander.began")

    for do, words in [
        ("segfault", "was killed by SIGSEGV"),
        ("run_out_of_memory", "was killed by SIGKILL. Often that means that memory ran out"),
        ("exit", "exited with status 7"),
    ]:
        attempt = stage.end_of(stage.submit("plain", do, do))
        assert attempt["status"] == "FAILED"
        assert attempt["reasonForIncompletion"].startswith(f"process_died: The function's process {words}")

    assert are_gone(stage.heard("segfault.began")["helpers"])
    assert "in segfault" in pod.process.stderr
    stage.say("bystander.go")
    assert stage.result(bystander)
    eventually(lambda: pod.metric("perago_process_replacements_total") == 3)


def test_one_warm_process_serves_many_attempts_and_loads_no_sdk(stage):
    stage.start("plain", "other")

    results = [stage.result(stage.submit(*call)) for call in [("plain", "fork"), ("other", "modules")] * 2]

    assert len({result["pid"] for result in results}) == 1
    assert len((stage.meeting / "imports").read_text().split()) == 1  # The worker itself imports none.
    packages = {name.partition(".")[0] for name in results[-1]["modules"]}
    assert not packages & {"conductor", "lakefs", "lakefs_sdk", "aiohttp", "httpx", "opentelemetry"}


def test_the_lease_outlasts_a_function_that_holds_the_gil(stage):
    stage.register(responseTimeoutSeconds=3)
    pod = stage.start("plain")
    assert "responseTimeoutSeconds=3 where the code has 600" in pod.event("timeouts_differ")["message"]
    run = stage.submit("plain", "hold_the_gil")
    stage.heard("it.began")

    def has_outlived_its_first_lease():
        stage.conductor.decide(run)
        attempt = stage.attempt(run)
        return attempt["updateTime"] - attempt["startTime"] > 4500

    eventually(has_outlived_its_first_lease, interval=0.3)
    os.close(os.open(stage.meeting / "it.pipe", os.O_WRONLY | os.O_NONBLOCK))

    assert stage.result(run)
    assert len(stage.attempts(run)) == 1


def test_a_terminated_workflow_tells_the_function_then_stops_it_and_frees_the_slot(stage):
    stage.register(responseTimeoutSeconds=6)
    pod = stage.start("plain")
    run = stage.submit("plain", "ignore_cancellation")
    began = stage.heard("it.began")

    stage.conductor.delete(f"/workflow/{run}")

    stage.heard("it.told")
    assert stage.result(stage.submit("plain"))["pid"] != began["pid"]
    assert are_gone([began["pid"], *began["helpers"]])
    assert "TERMINATED" in pod.event("stale")["reason"]
    assert pod.metric("perago_fence_refusals_total", fence="attempt") == 1


def test_the_timeout_that_conductor_has_stops_the_function(stage):
    stage.register(timeoutSeconds=3, responseTimeoutSeconds=3)
    pod = stage.start("plain")
    stage.submit("plain", "ignore_cancellation")

    told = stage.heard("it.told")

    assert pod.event("ended")["outcome"] != "completed"
    assert are_gone([told["pid"]])


@pytest.mark.parametrize("victim", ["worker", "keeper"])
def test_a_function_that_holds_the_gil_dies_with_whoever_started_it(stage, victim):
    if victim == "keeper" and sys.platform != "linux":
        pytest.skip("Only Linux tells a process of its parent's death.")
    pod = stage.start("plain")
    stage.submit("plain", "hold_the_gil")
    began = stage.heard("it.began")
    everybody = pod.descendants()
    pod.process.signal(0)  # So that the fixture knows them all, should any survive.

    if victim == "worker":
        pod.process.signal(signal.SIGKILL)
        eventually(lambda: are_gone([*everybody, *began["helpers"]]))
    else:
        psutil.Process(began["pid"]).parent().kill()
        eventually(lambda: are_gone([began["pid"], began["helpers"][0]]))
        assert pod.event("failed")["code"] == "process_died"


def test_a_process_that_could_still_write_to_its_folder_is_ended_first(lake):
    pod = lake.start("writer")
    tidy = [lake.result(lake.submit("writer", "tidy_up", mark))["pid"] for mark in "ab"]
    assert tidy[0] == tidy[1]

    for do in ("leave_a_subprocess", "leave_a_thread", "leave_a_file"):
        result = lake.result(lake.submit("writer", do, do))
        assert are_gone([result["pid"], *result.get("helpers", ())])

    left = [event["leftovers"] for event in pod.events("process_retired")]
    assert "subprocess" in left[0]
    assert left[1:] == ["the thread 'flusher'", "the open file 'unflushed.txt'"]
    assert lake.files()["data/unflushed.txt"] == b"still in the buffer"
    assert len(pod.events("soft_fence")) == 1


def test_a_process_that_cannot_be_replaced_fails_readiness_and_takes_no_task(stage):
    pod = stage.start("plain")
    stage.say("break-import")
    stage.end_of(stage.submit("plain", "exit"))
    waiting = stage.submit("plain")

    assert "the model file is missing" in pod.event("process_failed", count=2)["cause"]
    ready = pod.get("/readyz")
    assert (ready.status_code, "the model file is missing" in ready.text) == (503, True)
    assert pod.get("/healthz").status_code == 200
    assert stage.attempt(waiting)["status"] == "SCHEDULED"

    stage.unsay("break-import")
    assert stage.result(waiting)
    assert pod.get("/readyz").status_code == 200


def test_an_idle_process_that_dies_is_replaced_before_the_next_task(stage):
    pod = stage.start("plain")
    first = stage.result(stage.submit("plain"))["pid"]
    pod.event("ended")

    os.kill(first, signal.SIGKILL)

    pod.event("process_replaced")
    assert stage.result(stage.submit("plain"))["pid"] != first
