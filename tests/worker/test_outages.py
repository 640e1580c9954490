"""Servers that go away and come back."""

import asyncio
from contextlib import closing
from pathlib import Path

import pytest

from perago_runtime import Workflow, task
from perago_runtime.authoring.loading.finding import gather
from perago_runtime.backends.embedded.orchestrator import EmbeddedOrchestrator
from perago_runtime.backends.embedded.store import EmbeddedStore
from perago_runtime.ports.observer import Observer
from perago_runtime.protocol.job import Services
from perago_runtime.worker.breaker import Breaker
from perago_runtime.worker.worker import Worker
from perago_runtime.workflows.compiler.constructs import builtin_name
from perago_runtime.workflows.jobs import jobs_here
from tests.support.waiting import async_eventually, eventually
from tests.worker.stage import Stage


@pytest.mark.timeout(600)  # Conductor starts twice.
def test_the_worker_outlives_a_restart_of_either_server(start_conductor, start_lakefs, perago, tmp_path):
    with closing(Stage(start_conductor(), perago, tmp_path, start_lakefs())) as stage:
        pod = stage.start("writer", "plain", slots=2)
        head = stage.lakefs.head(stage.repository)

        stage.lakefs.stop()
        pod.event("breaker_opened")
        held = stage.submit("writer", "wait", ref=head)
        assert stage.result(stage.submit("plain"))  # It has no folder, so it goes on.
        assert stage.attempt(held)["pollCount"] == 0
        assert pod.metric("perago_breaker_open") == 1
        stage.lakefs.start()
        stage.heard("it.began")
        assert pod.metric("perago_breaker_open") == 0

        stage.conductor.stop(kill=True)
        stage.say("it.go")
        pod.event("staged")
        pod.event("poll_failed")
        assert (pod.get("/healthz").status_code, pod.get("/readyz").status_code) == (200, 200)
        assert stage.files() == {}  # No answer from the attempt fence means no merge.
        stage.conductor.start()

        assert stage.result(held)
        assert stage.files() == {"data/it.txt": b"retry 0"}
        assert stage.result(stage.submit("plain"))


def test_an_attempt_that_an_outage_breaks_is_handed_back_with_no_retry_spent(lake, proxy):
    lakefs = proxy(lake.lakefs)
    pod = lake.start("writer", "plain", env=lakefs.env)
    run = lake.submit("writer", "wait")
    lake.heard("it.began")

    lakefs.down()
    lake.say("it.go")

    assert pod.event("ended")["outcome"] == "released"
    assert lake.result(lake.submit("plain"))
    assert (lake.attempt(run)["status"], lake.attempt(run)["pollCount"]) == ("SCHEDULED", 1)
    lakefs.up()
    assert lake.result(run)
    assert [(each["retryCount"], each["pollCount"]) for each in lake.attempts(run)] == [(0, 2)]


async def test_an_open_breaker_also_holds_the_built_in_steps_of_a_workflow_with_a_folder(tmp_path):
    asked = []

    class Listening(EmbeddedOrchestrator):
        async def poll(self, task_name, **_):
            asked.append(task_name)

    def in_a_folder(path: Path) -> None: ...
    def without(params: dict) -> None: ...

    flows = [Workflow("files"), Workflow("calls")]
    for flow, function in zip(flows, (in_a_folder, without), strict=True):
        flow.step(task(function))
    services = Services(EmbeddedStore(tmp_path), Listening(tmp_path))
    breaker = Breaker(services.store, Observer())
    breaker.is_open = True
    worker = Worker(jobs_here(gather(flows), None, None), services, breaker=breaker)
    serving = asyncio.create_task(worker.serve())

    await async_eventually(lambda: len(asked) >= 6)
    worker.drain()
    await serving

    assert set(asked) == {builtin_name("calls"), "test_outages.without"}


def test_attempts_that_keep_failing_on_a_store_that_answers_probes_open_the_breaker(lake, proxy):
    lake.register(retryCount=5)
    lakefs = proxy(lake.lakefs)
    broken = lakefs.on("GET", "/commits/|/refs/|/branches/", times=None).answer(500)
    pod = lake.start("writer", slots=3, env=lakefs.env)
    runs = [lake.submit("writer", mark=mark) for mark in "abc"]

    assert "HTTP 500" in pod.event("breaker_opened")["cause"]
    broken.remove()

    pod.event("breaker_closed")
    eventually(lambda: any(lake.attempt(run)["status"] == "COMPLETED" for run in runs), 60)
