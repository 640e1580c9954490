"""Who gets a slot, and how often Conductor is asked."""

import heapq
from collections import Counter

from perago_runtime.worker.queues import IDLE_POLLS_PER_SECOND, LONGEST_ERROR_REST, Queues
from perago_runtime.worker.startup import long_poll_for
from tests.support.waiting import eventually


def simulate(names, *, slots, seconds, backlog, round_trip=0.005, broken=()):
    """Drive `Queues` as the worker does. `backlog` gives the length of the tasks that never run out."""
    queues, now, busy = Queues(names), 0.0, []
    polls, used = Counter(), Counter()
    while now < seconds:
        if len(busy) < slots and (queue := queues.choose(now, lambda name: True)):
            queue.is_polling = True
            polls[queue.name] += 1
            heapq.heappush(busy, (now + round_trip, id(queue), "poll", queue))
        elif not busy or (len(busy) < slots and queues.next_due(now) < busy[0][0]):
            now = queues.next_due(now)
        else:
            now, _, what, queue = heapq.heappop(busy)
            if what == "attempt":
                queue.running -= 1
                queues.expect_work()
                continue
            queue.is_polling = False
            if queue.name in broken:
                queues.failed(queue, now, at_least=0.0)
                continue
            queues.answered(queue, now, had_work=queue.name in backlog, waited=0.0)
            if length := backlog.get(queue.name):
                queue.running += 1
                used[queue.name] += length
                heapq.heappush(busy, (now + length, id(queue), "attempt", queue))
    return polls, used


def test_slots_are_shared_evenly_between_long_tasks_and_short_ones():
    _, used = simulate(["long", "short"], slots=4, seconds=600, backlog={"long": 10, "short": 0.2})

    assert 0.8 < used["long"] / used["short"] < 1.25


def test_a_lone_backlog_gets_the_slots_even_among_many_slow_idle_queues():
    names = ["busy", *map(str, range(30))]
    _, used = simulate(names, slots=4, seconds=600, backlog={"busy": 30}, round_trip=0.08)

    assert used["busy"] > 0.9 * 4 * 600


def test_many_idle_tasks_are_polled_gently_and_none_is_forgotten():
    polls, _ = simulate(list(map(str, range(60))), slots=8, seconds=300, backlog={})

    assert polls.total() / 300 < 1.1 * IDLE_POLLS_PER_SECOND
    assert min(polls.values()) > 300 / 10


def test_a_queue_that_fails_is_asked_less_and_less():
    polls, used = simulate(["bad", "good"], slots=1, seconds=300, backlog={"good": 0.1}, broken=["bad"])

    assert polls["bad"] < 300 / LONGEST_ERROR_REST + 10
    assert used["good"] > 270


def test_a_long_poll_is_short_beside_the_registered_timeouts():
    assert long_poll_for([{"responseTimeoutSeconds": 600, "timeoutSeconds": 0}]) == 0.5
    assert long_poll_for([{"responseTimeoutSeconds": 600}, {"timeoutSeconds": 1}]) == 0.1


def test_only_work_that_can_start_is_taken_and_a_freed_slot_goes_to_the_other_task(stage):
    first = [stage.submit("plain", "wait", mark) for mark in "abcd"]
    stage.start("plain", "other", slots=2)

    def running():
        return [run for run in first if stage.attempt(run)["status"] == "IN_PROGRESS"]

    eventually(lambda: len(list(stage.meeting.glob("*.began"))) == 2)
    other = stage.submit("other", "wait", "other")
    assert len(running()) == 2
    stage.say(next(stage.meeting.glob("*.began")).with_suffix(".go").name)

    stage.heard("other.began")
    assert len(running()) == 1
    stage.say("other.go")
    assert stage.result(other)


def test_one_tasks_poll_errors_do_not_hold_up_the_others_and_domains_are_kept(stage, proxy):
    conductor = proxy(stage.conductor)
    broken = conductor.on("GET", r"/poll/batch/.*\.plain", times=None).answer(200, body='[{"odd": 1}]')
    pod = stage.start("plain", "other", options=["--domain", stage.prefix], env=conductor.env)
    elsewhere = stage.submit("other")
    broken.wait(count=2)

    assert stage.result(stage.submit("other", domain=stage.prefix))

    assert stage.attempt(elsewhere)["status"] == "SCHEDULED"
    assert len(pod.events("poll_failed")) == 1
    assert pod.metric("perago_poll_failures_total", task=stage.name("plain")) >= 2


def deliver_twice(lake):
    run = lake.submit("writer", "wait")
    first = lake.heard("it.began")
    lake.unsay("it.began")
    ids = {"workflowInstanceId": run, "taskId": lake.attempt(run)["taskId"]}
    lake.conductor.post("/tasks", json={**ids, "status": "IN_PROGRESS"})
    assert lake.heard("it.began")["pid"] != first["pid"]
    lake.say("it.go")
    return run


def published_once(lake, run, pods):
    eventually(lambda: sum(len(pod.events("ended")) for pod in pods) == 2, 60)
    assert sorted(e["outcome"] for pod in pods for e in pod.events("ended")) == ["abandoned", "completed"]
    assert lake.attempt(run)["outputData"]["workspace"]["ref"] == lake.lakefs.head(lake.repository)
    assert lake.lakefs.branches(lake.repository) == ["main"]
    return len(lake.lakefs.log(lake.repository)) == 2 and lake.files() == {"data/it.txt": b"retry 0"}


def test_a_task_id_delivered_twice_to_one_worker_is_published_once(lake):
    pod = lake.start("writer", slots=2)

    assert published_once(lake, deliver_twice(lake), [pod])


def test_a_task_id_delivered_to_two_workers_on_one_disk_is_published_once(lake):
    pods = [lake.spawn("writer") for _ in range(2)]
    for pod in pods:
        pod.event("ready")

    assert published_once(lake, deliver_twice(lake), pods)
