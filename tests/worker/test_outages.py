"""Servers that go away and come back."""

from contextlib import closing

from tests.support.waiting import eventually
from tests.worker.stage import Stage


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
