import asyncio
import uuid
from dataclasses import replace

import pytest

from perago_runtime.backends.choose import Backends
from perago_runtime.errors import NotFound, StaleAttempt
from perago_runtime.ports.orchestrator import Completed, Failed, Released
from perago_runtime.protocol.permission.attempt_fence import RunReader
from perago_runtime.settings import load_settings
from tests.support import async_eventually


class Queue:
    """One run of one task, under a name of its own."""

    def __init__(self, orchestrator, name):
        self.orchestrator = orchestrator
        self.name = name

    async def start(self, input=None, domain=None, **controls):
        taskdef = {"name": self.name, "retryCount": 1, "retryDelaySeconds": 0, "responseTimeoutSeconds": 60}
        await self.orchestrator.register([taskdef | controls])
        step = {"name": self.name, "taskReferenceName": "step", "type": "SIMPLE"}
        step["inputParameters"] = {"params": "${workflow.input.params}"}
        definition = {"name": "contract", "version": 1, "schemaVersion": 2, "tasks": [step]}
        self.id = await self.orchestrator.start(definition, input or {}, domain=domain)

    async def take(self, worker="w1", domain=None):
        return await async_eventually(
            lambda: self.orchestrator.poll(self.name, worker_id=worker, wait=1, domain=domain)
        )

    async def run(self):
        return await self.orchestrator.run(self.id)


@pytest.fixture
def queue(orchestrator):
    return Queue(orchestrator, f"contract.{uuid.uuid4().hex}")


async def test_a_task_is_delivered_once_with_the_timeouts_that_apply(orchestrator, queue):
    await queue.start(timeoutSeconds=100, totalTimeoutSeconds=200)

    delivery = await queue.take()

    assert (delivery.key, delivery.workflow, delivery.task.name) == (
        f"{queue.id}/step",
        "contract",
        queue.name,
    )
    assert (delivery.response_timeout, delivery.timeout, delivery.total_timeout) == (60, 100, 200)
    assert delivery.is_first
    assert (await RunReader(orchestrator).current(delivery)).created > 0
    assert await orchestrator.poll(queue.name, worker_id="w2") is None


async def test_text_passes_through_input_and_output_unchanged(orchestrator, queue):
    text = {"a": "${workflow.input.x} $${y} ${HOME}", "é": ["😀\n", None, 1.5, 10**15, {}]}
    await queue.start({"params": text})

    delivery = await queue.take()
    await orchestrator.report(delivery, Completed({"result": text}))

    run = await queue.run()
    assert delivery.task.input == {"params": text}
    assert (run.status, run.output) == ("COMPLETED", {"result": text})


async def test_a_failure_is_retried_under_a_new_id_and_the_same_key(orchestrator, queue):
    await queue.start()
    first = await queue.take()
    await orchestrator.report(first, Failed("task_failed: once"))

    second = await queue.take()
    await orchestrator.report(second, Failed("task_failed: twice"))

    assert (second.key, second.task.retry, second.task.retry_of) == (first.key, 1, first.task.id)
    assert second.task.scheduled >= first.task.scheduled
    assert not second.is_first
    assert (await orchestrator.task(second.task.id)).reason == "task_failed: twice"
    assert (await queue.run()).status == "FAILED"


async def test_a_terminal_failure_is_not_retried(orchestrator, queue):
    await queue.start()

    await orchestrator.report(await queue.take(), Failed("task_terminal: no", terminal=True))

    run = await queue.run()
    assert (run.status, [task.status for task in run.tasks]) == ("FAILED", ["FAILED_WITH_TERMINAL_ERROR"])


async def test_a_released_task_comes_back_as_a_twin_with_no_retry_spent(orchestrator, queue):
    await queue.start()
    first = await queue.take()
    await orchestrator.report(first, Released())

    twin = await queue.take("w2")

    assert (twin.task.id, twin.task.retry, twin.task.poll_count, twin.is_first) == (
        first.task.id,
        0,
        2,
        False,
    )
    await RunReader(orchestrator).current(twin)
    with pytest.raises(StaleAttempt, match="delivered again"):
        await RunReader(orchestrator).current(first)


async def test_a_silent_attempt_times_out_and_its_late_result_is_ignored(orchestrator, queue):
    await queue.start(responseTimeoutSeconds=1)
    first = await queue.take()

    async def timed_out():
        orchestrator.apply_timeouts(queue.id)
        return (await orchestrator.task(first.task.id)).status == "TIMED_OUT"

    await async_eventually(timed_out, interval=0.2)
    await orchestrator.renew(first)
    await orchestrator.report(first, Completed({}))

    assert [task.status for task in (await queue.run()).tasks] == ["TIMED_OUT", "SCHEDULED"]
    with pytest.raises(StaleAttempt):
        await RunReader(orchestrator).current(first)


async def test_a_renewal_extends_the_lease_and_changes_nothing_else(orchestrator, queue):
    await queue.start()
    delivery = await queue.take()
    before = await orchestrator.task(delivery.task.id)

    async def renewed():
        await orchestrator.renew(delivery)
        return (await orchestrator.task(before.id)).updated > before.updated

    await async_eventually(renewed)
    assert replace(await orchestrator.task(before.id), updated=before.updated) == before


async def test_terminating_a_run_ends_its_attempt_and_can_be_repeated(orchestrator, queue):
    await queue.start()
    delivery = await queue.take()

    await orchestrator.terminate(queue.id, "enough")
    await orchestrator.terminate(queue.id, "again")

    assert (await queue.run()).reason == "enough"
    with pytest.raises(StaleAttempt, match="TERMINATED"):
        await RunReader(orchestrator).current(delivery)


async def test_a_task_in_a_domain_goes_only_to_that_domain(orchestrator, queue):
    await queue.start(domain="eu")

    assert await orchestrator.poll(queue.name, worker_id="w", wait=0.3) is None
    assert (await queue.take(domain="eu")).task.workflow_id == queue.id


async def test_a_definition_comes_back_with_the_fields_that_the_sdk_would_drop(orchestrator):
    name = f"名前 {uuid.uuid4().hex}?#%"
    taskdef = {"name": name, "maxRetryDelaySeconds": 7, "backoffJitterMs": 9, "responseTimeoutSeconds": 5}
    assert await orchestrator.taskdef(name) is None

    await orchestrator.register([taskdef])

    assert taskdef.items() <= (await orchestrator.taskdef(name)).items()
    await orchestrator.check()


async def test_unknown_ids_are_not_found(orchestrator):
    with pytest.raises(NotFound):
        await orchestrator.run("no-such-run")
    with pytest.raises(NotFound):
        await orchestrator.task("no-such-task")


def workflow(name, *steps, **fields):
    return {"name": name, "version": 1, "schemaVersion": 2, "tasks": list(steps), **fields}


WAIT = {"name": "wait", "taskReferenceName": "wait", "type": "WAIT"}


async def found(orchestrator, **wanted):
    return [run.id async for run in orchestrator.search(**wanted)]


async def test_versions_of_a_workflow_stand_side_by_side_with_their_metadata(orchestrator, queue):
    versions = [workflow(queue.name, WAIT, version=n, metadata={"n": "${x}" * n}) for n in (1, 2)]
    assert await orchestrator.workflow(queue.name, 1) is None

    await orchestrator.register_workflows(versions)

    assert (await orchestrator.workflow(queue.name, 1))["metadata"] == {"n": "${x}"}
    assert (await orchestrator.workflow(queue.name, 2))["metadata"] == {"n": "${x}${x}"}
    assert queue.name in await orchestrator.workflow_names()


async def test_a_failed_run_resumes_at_its_failed_task_and_keeps_the_log(orchestrator, queue):
    await queue.start(domain="eu")
    first = await queue.take(domain="eu")
    await orchestrator.log(first, "Traceback: é")
    await orchestrator.report(first, Failed("task_terminal: no", terminal=True))

    await orchestrator.resume(queue.id)

    second, run = await queue.take(domain="eu"), await queue.run()
    assert (second.key, second.task.retry_of) == (first.key, first.task.id)
    assert (run.status, run.domains, run.definition["name"]) == ("RUNNING", {"*": "eu"}, "contract")
    assert run.resumed >= run.created
    assert await async_eventually(lambda: orchestrator.logs(first.task.id)) == ["Traceback: é"]


async def test_the_small_reads_agree_with_the_whole_run(orchestrator, queue):
    await queue.start({"params": {"z": 1, "a": 2}})
    first = await queue.take()
    await orchestrator.report(first, Failed("task_failed: no"))
    second = await queue.take()
    tasks = list((await queue.run()).tasks)

    assert [await orchestrator.tasks_after(queue.id, n) for n in range(4)] == [tasks, tasks[1:], [], []]
    assert await orchestrator.task(second.task.id) == tasks[1]
    assert await orchestrator.run_status(queue.id) == "RUNNING"
    await orchestrator.terminate(queue.id, "enough")
    assert await orchestrator.run_status(queue.id) == "TERMINATED"
    for read in (orchestrator.run_status("none"), orchestrator.tasks_after("none", 0)):
        with pytest.raises(NotFound):
            await read


async def test_the_fence_of_a_wide_run_follows_it_by_small_reads(orchestrator, queue, monkeypatch):
    await queue.start()
    reader, first = RunReader(orchestrator, wide=1), await queue.take()
    await reader.current(first)
    await orchestrator.report(first, Failed("task_failed: no"))
    second = await queue.take()
    monkeypatch.setattr(orchestrator, "run", None)

    assert [task.id for task in (await reader.current(second)).tasks] == [first.task.id, second.task.id]
    with pytest.raises(StaleAttempt, match="FAILED"):
        await reader.current(first)
    monkeypatch.undo()
    await orchestrator.terminate(queue.id, "enough")
    with pytest.raises(StaleAttempt, match="TERMINATED"):
        await reader.current(second)


async def test_many_can_register_the_same_new_definitions_at_once(orchestrator, queue):
    definitions = [workflow(f"{queue.name}.{number}", WAIT) for number in range(5)]

    await asyncio.gather(*(orchestrator.register([{"name": queue.name}]) for _ in range(6)))
    await asyncio.gather(*(orchestrator.register_workflows(definitions) for _ in range(6)))

    assert await orchestrator.taskdef(queue.name)
    assert {each["name"] for each in definitions} <= await orchestrator.workflow_names()


async def test_a_wait_takes_its_first_answer_only(orchestrator, queue):
    id = await orchestrator.start(workflow(queue.name, WAIT), {})
    (task,) = (await orchestrator.run(id)).tasks

    await orchestrator.finish_wait(task, {"n": 1})
    await orchestrator.finish_wait(task, {"n": 2})

    assert (await orchestrator.task(task.id)).output == {"n": 1}


async def test_runs_are_found_newest_first_by_name_status_input_and_correlation(orchestrator, queue):
    definition = workflow(queue.name, WAIT)
    other = await orchestrator.run(await orchestrator.start(workflow(f"{queue.name}.other", WAIT), {}))
    other = replace(other, id="abcdef")  # PostgreSQL's text search misses some ids.
    old = await orchestrator.start(definition, {"workflowId": other.id})
    await orchestrator.terminate(old, "enough")
    new = await orchestrator.start(definition, {}, correlation=queue.name)

    async def indexed():
        assert await found(orchestrator, name=queue.name) == [new, old]
        assert await found(orchestrator, name=queue.name, statuses=["FAILED", "TERMINATED"]) == [old]
        assert await found(orchestrator, name=queue.name, mentions=other) == [old]
        return [run.id for run in await orchestrator.correlated(queue.name, queue.name)] == [new]

    await async_eventually(indexed)
    assert (await orchestrator.running(queue.name), await orchestrator.is_indexed()) == ([new], True)
    await orchestrator.terminate(new, "enough")


async def test_a_schedule_is_kept_until_it_is_removed(orchestrator, queue):
    name, request = queue.name.replace(".", "_"), {"name": queue.name, "version": 1, "input": {"a": 1}}
    assert await orchestrator.schedule(name) is None

    await orchestrator.set_schedule(name, {"cronExpression": "0 0 3 29 2 *", "startWorkflowRequest": request})
    kept = await orchestrator.schedule(name)
    await orchestrator.set_schedule(name, None)
    await orchestrator.set_schedule(name, None)

    assert kept["startWorkflowRequest"]["input"] == {"a": 1}
    assert await orchestrator.schedule(name) is None


async def test_a_run_moves_on_from_a_wait_whose_answer_conductor_stored_but_did_not_act_on(
    conductor, monkeypatch
):
    """Conductor does that under load, and always for a task that a JOIN waits for."""
    monkeypatch.setenv("CONDUCTOR_SERVER_URL", conductor.url)
    fork = {"name": "fork", "taskReferenceName": "fork", "type": "FORK_JOIN"}
    fork["forkTasks"] = [[WAIT], [WAIT | {"taskReferenceName": "other"}]]
    join = {"name": "join", "taskReferenceName": "join", "type": "JOIN", "joinOn": ["wait", "other"]}
    async with Backends(load_settings()) as backends:
        id = await backends.orchestrator.start(workflow("contract", fork, join), {})
        task = next(task for task in (await backends.orchestrator.run(id)).tasks if task.reference == "wait")

        await backends.orchestrator.finish_wait(task, {})

        assert conductor.get(f"/tasks/{task.id}")["executed"]
        await backends.orchestrator.terminate(id, "enough")
