"""Three workers, 300 tasks on shared branches, another writer, and random kills. Then an audit."""

import asyncio
import random
import signal
import time
from collections import defaultdict

import pytest

from perago_runtime.backends.choose import Backends
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.settings import Settings
from perago_runtime.upkeep.prepare import prepare
from tests.stories.conftest import MERGE
from tests.support import eventually

WORKERS, BRANCHES, LANES, STEPS = 3, ["main", "second", "third"], 12, 25
MOST_KILLS, LONGEST_SECONDS = 12, 500

MODULE = """\
from pathlib import Path
from perago_runtime import *

def lane(number):
    on_retry = "supersede" if number % 4 else "reuse"
    spec = WorkspaceSpec(prefix=f"lane{{number}}", on_advance="rebase", on_retry=on_retry)
    retry, timeout = RetryPolicy(count=20, delay_seconds=0), TimeoutPolicy(response_seconds=5)
    controls = TaskControls(retry=retry, timeout=timeout)

    @task(name=f"{name}.{{number}}", workspace=spec, controls=controls)
    def append(path: Path, params: dict, context: TaskContext) -> dict:
        with (path / "steps").open("a") as steps:
            print(params["step"], file=steps)
        (path / f"step{{params['step']}}-by-{{context.task_id}}").touch()
        return {{"by": context.task_id}}

    return append

globals().update({{f"lane{{number}}": lane(number) for number in range({lanes})}})
"""


def start_lane(world, number):
    """A chain of steps, each appending to the lane's file. Four lanes share each branch."""
    branch, steps, workspace = BRANCHES[number % len(BRANCHES)], [], "${workflow.input.workspace}"
    for step in range(STEPS):
        inputs = {"workspace": workspace, "params": {"step": step}}
        steps.append(
            {"name": f"{world.name}.{number}", "taskReferenceName": f"s{step}", "inputParameters": inputs}
        )
        workspace = f"${{s{step}.output.workspace}}"
    input = {
        "workspace": {
            "repository": world.repo,
            "branch": branch,
            "ref": world.lakefs.head(world.repo, branch),
        }
    }
    definition = {"name": "soak", "version": 1, "schemaVersion": 2, "tasks": steps}
    return world.conductor.post("/workflow", json={"name": "soak", "workflowDef": definition, "input": input})


async def prepare_branches(world):
    async with Backends(Settings.model_validate(world.env)) as backends:
        repository = backends.repository(world.repo)
        for branch in BRANCHES:
            await repository.create_branch(branch, await repository.head("main"), hidden=False)
            await prepare(repository, Location(world.repo, branch), Observer())


def run_with_kills(world, runs, chance):
    """Returns the other writer's commits by branch, and how many workers were killed."""
    workers = [world.worker("-j", 2) for _ in range(WORKERS)]
    theirs, kills, give_up = defaultdict(dict), 0, time.monotonic() + LONGEST_SECONDS

    def arm():
        # Half of the kills land in the worst place: after a merge, before its worker has heard of it.
        return world.to_lakefs.on(
            MERGE[0], f"/merge/({'|'.join(BRANCHES)})$", skip=chance.randint(10, 30)
        ).hold_reply()

    trap, open_runs = arm(), set(runs)
    while open_runs:
        assert time.monotonic() < give_up
        if trap.hits:
            merger = trap.hits[0].json["metadata"]["perago.worker"]
            aimed = [n for n, worker in enumerate(workers) if f"-{worker.pid}-" in merger]
            victim = aimed[0] if aimed and kills % 2 == 0 else chance.randrange(WORKERS)
            workers[victim].signal(signal.SIGKILL)
            workers[victim] = world.worker("-j", 2)
            kills += 1
            trap.release()
            trap = arm()
            if kills == MOST_KILLS:
                trap.remove()
            branch, key = chance.choice(BRANCHES), f"theirs/{kills}"
            theirs[branch][key] = world.lakefs.commit(world.repo, branch, {key: key})
        for run in list(open_runs):
            world.conductor.decide(run)
            if (
                world.conductor.get(f"/workflow/{run}", params={"includeTasks": "false"})["status"]
                != "RUNNING"
            ):
                open_runs.remove(run)
        time.sleep(0.5)
    trap.remove()
    trap.release()
    for worker in workers:
        worker.signal(signal.SIGKILL)
    return theirs, kills


def audit_lane(number, run, log, files):
    assert run["status"] == "COMPLETED", run.get("reasonForIncompletion")
    completed = [task for task in run["tasks"] if task["status"] == "COMPLETED"]
    expected = {f"lane{number}/steps": "".join(f"{step}\n" for step in range(STEPS)).encode()}
    for step, task in enumerate(completed):
        expected[f"lane{number}/step{step}-by-{task['outputData']['result']['by']}"] = b""
        commits = [c for c in log if c["metadata"].get("perago.key") == f"{run['workflowId']}/s{step}"]
        assert commits[0]["id"] == task["outputData"]["workspace"]["ref"]
        assert [c["metadata"].get("perago.supersedes") for c in commits] == [
            *(c["id"] for c in commits[1:]),
            None,
        ]
        assert all(c["parents"] == [c["metadata"]["perago.expected_head"]] for c in commits)
    assert {key: data for key, data in files.items() if key.startswith(f"lane{number}/")} == expected


@pytest.mark.timeout(LONGEST_SECONDS + 100)
def test_random_kills_lose_no_commit_stack_no_retry_and_leave_no_branch(unprepared, tmp_path):
    world = unprepared
    asyncio.run(prepare_branches(world))
    (tmp_path / "story.py").write_text(MODULE.format(name=world.name, lanes=LANES))
    assert world.perago("register", "story.py", env=world.env).returncode == 0
    runs = [start_lane(world, number) for number in range(LANES)]

    theirs, kills = run_with_kills(world, runs, random.Random(1))

    logs = {branch: world.lakefs.log(world.repo, branch) for branch in BRANCHES}
    files = {branch: world.lakefs.files(world.repo, branch) for branch in BRANCHES}
    ended = [world.conductor.workflow(run) for run in runs]
    for number, run in enumerate(ended):
        branch = BRANCHES[number % len(BRANCHES)]
        audit_lane(number, run, logs[branch], files[branch])
    for branch, commits in theirs.items():
        assert set(commits.values()) <= {commit["id"] for commit in logs[branch]}
        assert all(files[branch][key] == key.encode() for key in commits)

    swept = world.perago("sweep", world.repo, "--json", env=world.env).json["branches"]
    eventually(lambda: sorted(world.lakefs.branches(world.repo)) == BRANCHES)
    retries = sum(len(run["tasks"]) for run in ended) - LANES * STEPS
    superseded = sum("perago.supersedes" in commit["metadata"] for log in logs.values() for commit in log)
    print(f"{kills} kills, {retries} retries, {superseded} superseded commits, {len(swept)} branches swept")
    assert kills >= 5 and retries and swept
