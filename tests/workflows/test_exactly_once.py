"""Each failed saga is compensated once, however it was started, and whatever Conductor's search does."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from perago_runtime import PeragoError
from tests.servers.launch import setting
from tests.support import CHECKOUT, eventually
from tests.workflows.bookings import PATIENCE, once, open_bookings

RELEASED = CHECKOUT / "tests" / "formats" / "bookings-1.json"
SAGAS = int(setting("SAGAS", "40"))
NOTHING = json.dumps({"totalHits": 0, "results": []})
JSON = {"Content-Type": "application/json"}


@pytest.fixture
def bookings(conductor, tmp_path, monkeypatch):
    monkeypatch.setenv("CONDUCTOR_SERVER_URL", conductor.url)
    with open_bookings(conductor, tmp_path) as bookings:
        yield bookings


def cancel_as_it_fails(bookings, run, key):
    bookings.until_shipping(run)
    bookings.let_fail(key)
    run.cancel()


@pytest.mark.timeout(1500)
def test_many_failing_sagas_are_each_compensated_once_though_some_are_cancelled_as_they_fail(bookings):
    for _ in range(2):
        bookings.serve(4)
    starts = [bookings.submit, bookings.start, lambda **order: bookings.start(bookings.name, **order)]

    def play(number):
        key, is_cancelled = f"order-{number}", number % 4 == 0
        run = starts[number % 3](key=key, held=is_cancelled)
        if is_cancelled:
            cancel_as_it_fails(bookings, run, key)
        return run.wait(PATIENCE)

    with ThreadPoolExecutor(8) as pool:
        ended = list(pool.map(play, range(SAGAS)))

    assert [each for each in ended if each.state != "rolled_back"] == []
    assert bookings.unbooked() == {f"order-{n}": once(f"order-{n}") for n in range(SAGAS)}


@pytest.mark.parametrize(("status", "body"), [(200, NOTHING), (500, "{}")], ids=["blind", "broken"])
def test_rival_rollbacks_need_no_search_and_only_one_slot(bookings, proxy, status, body):
    blind = proxy(bookings.conductor)
    blind.on("GET", "/search", times=None).answer(status, headers=JSON, body=body)
    worker = bookings.serve(1, **blind.env)
    run = bookings.start(key="a", held=True)
    bookings.until_shipping(run)
    worker.close()
    bookings.conductor.delete(f"/workflow/{run.id}")
    rollback = {"name": f"{bookings.name}.rollback", "input": {"workflowId": run.id}}
    rivals = [bookings.conductor.post("/workflow", json=rollback) for _ in range(3)]

    bookings.serve(1, **blind.env)

    eventually(
        lambda: {bookings.conductor.workflow(id)["status"] for id in rivals} == {"COMPLETED"}, PATIENCE
    )
    assert bookings.unbooked() == {"a": once("a")}
    assert bookings.perago("status", run.id, "--json", **blind.env).json["state"] == "rolled_back"


def serve_by_hand(conductor, name, result):
    (task,) = eventually(lambda: conductor.get(f"/tasks/poll/batch/{name}"), PATIENCE)
    ids = {key: task[key] for key in ("workflowInstanceId", "taskId")}
    conductor.post("/tasks", json={**ids, "status": "COMPLETED", "outputData": {"result": result}})


def test_runs_of_the_first_releases_definitions_roll_back_once(bookings):
    conductor, name = bookings.conductor, bookings.name
    rollback, definition = json.loads(RELEASED.read_text().replace("bookings_NAME", name))
    conductor.put("/metadata/workflow", json=[rollback, definition])

    # What that release's worker and its `cancel` left: a rollback that no roster and no run names.
    undone = bookings.start(key="undone")
    serve_by_hand(conductor, f"perago.{name}", {"params": {"key": "undone"}})
    serve_by_hand(conductor, f"{name}.book", {"key": "undone"})
    conductor.delete(f"/workflow/{undone.id}")
    request = {"name": rollback["name"], "version": rollback["version"], "input": {"workflowId": undone.id}}
    earlier = conductor.post("/workflow", json=request)
    serve_by_hand(conductor, f"perago.{name}", {"leads": True, "steps": {"book": {"do": "compensate"}}})
    serve_by_hand(conductor, f"{name}.unbook", {})
    query = {"freeText": undone.id, "query": f"workflowType IN ({rollback['name']})"}
    if not conductor.get("/workflow/search", params=query)["results"]:
        undone = None  # For one id in a hundred, that release's rollback would not have got so far.

    bookings.serve()
    failed, cancelled = bookings.start(key="failed"), bookings.start(key="cancelled", held=True)
    cancel_as_it_fails(bookings, cancelled, "cancelled")
    if undone:
        late = conductor.post("/workflow", json=request)
        eventually(lambda: conductor.workflow(late)["status"] == "COMPLETED", PATIENCE)
        assert undone.status().rollbacks == (earlier, late)

    assert {run.wait(PATIENCE).state for run in (failed, cancelled, undone) if run} == {"rolled_back"}
    assert bookings.unbooked() == {key: once(key) for key in ("failed", "cancelled")}


def runs_of(bookings):
    return bookings.conductor.get(f"/workflow/running/{bookings.name}")


@pytest.mark.parametrize("fault", ["lost", "bad gateway", "late reply", "late request"])
def test_submit_finds_its_run_when_no_reply_comes(bookings, proxy, fault):
    lossy = proxy(bookings.conductor)
    start = lossy.on("POST", "/workflow$")
    rule = {
        "lost": start.forward_then_reset,
        "bad gateway": lambda: start.forward_then_answer(502),
        "late reply": start.hold_reply,
        "late request": start.hold,
    }[fault]()
    if fault == "late request":
        lossy.on("GET", "/correlated/").after(lambda _: rule.release())

    done = bookings.perago("submit", f"{bookings.target}:flow", **lossy.env)

    assert (done.returncode, done.stdout.split()) == (0, runs_of(bookings))
    assert len(runs_of(bookings)) == 1


def test_a_submit_that_conductor_fails_says_why_and_is_not_sent_again(bookings, proxy, monkeypatch):
    failing = proxy(bookings.conductor)
    failing.on("POST", "/workflow$").answer(500, headers=JSON, body='{"message": "The disk is full."}')
    monkeypatch.setenv("CONDUCTOR_SERVER_URL", failing.url)

    with pytest.raises(PeragoError, match="HTTP 500: The disk is full.*No run has appeared"):
        bookings.submit()

    assert runs_of(bookings) == []
