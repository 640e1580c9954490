"""On a worker, each library publishes what a first run in a new process would."""

import signal
from pathlib import Path

import pytest

from tests.execution.lives import events
from tests.support.waiting import eventually

TASKS = Path(__file__).with_name("tasks") / "everyday.py"
KEEPS_ITS_PROCESS = {"polars", "pyarrow", "scikit_learn", "httpx"}
LEAVES = {"duckdb": "DuckDB's default connection", "matplotlib": "an open pyplot figure"}


def rows(count):
    return "x,y\n" + "".join(f"{number % 3},{number * count}\n" for number in range(count))


@pytest.mark.timeout(900)
@pytest.mark.parametrize("library", ["pandas", *sorted(KEEPS_ITS_PROCESS), *LEAVES])
def test_twice_and_through_a_retry(perago, conductor, lakefs, library):
    repository = lakefs.create_repository()
    env = {**conductor.env, **lakefs.env, "TEST_NAME": repository, "TEST_URL": f"{conductor.url}/health"}
    env["TEST_LIBRARY"] = library
    Path("in").mkdir()
    Path("in/in.csv").write_text(rows(20))
    assert perago("run", TASKS, "--from", "in", "--to", "first", env=env).returncode == 0
    first = {
        f"data/{f.relative_to('first')}": f.read_bytes() for f in Path("first").rglob("*") if f.is_file()
    }
    conductor.post("/metadata/taskdefs", json=[{"name": repository, "retryCount": 1, "retryDelaySeconds": 0}])
    worker = perago.spawn("start", TASKS, env=env)

    def run(count, **params):
        target = lakefs.create_repository()
        ref = lakefs.commit(target, "main", {"data/in.csv": rows(count).encode()})
        workspace = {"repository": target, "branch": "main", "ref": ref}
        input = {"workspace": workspace, "params": params}
        step = {"name": repository, "taskReferenceName": "step", "inputParameters": input}
        flow = {"name": repository, "schemaVersion": 2, "tasks": [step]}
        id = conductor.post("/workflow", json={"name": repository, "workflowDef": flow})
        eventually(lambda: conductor.workflow(id)["status"] != "RUNNING", 300, interval=0.3)
        attempts = conductor.workflow(id)["tasks"]
        assert attempts[-1]["status"] == "COMPLETED", attempts[-1].get("reasonForIncompletion")
        return attempts[-1]["outputData"]["result"]["pid"], len(attempts), lakefs.files(target)

    other, again, retried = run(10), run(20), run(20, fail_once=True)
    worker.signal(signal.SIGTERM)

    assert len(first) > 1 and other[2] != first
    assert (again[1:], retried[1:]) == ((1, first), (2, first))
    assert (other[0] == again[0]) == (library in KEEPS_ITS_PROCESS)
    assert worker.wait() == 0
    warned = [event["message"] for event in events(worker.stderr, "process_retired")]
    assert [LEAVES[library] in words for words in warned] == [True] * (library in LEAVES)
    assert not [f for pid, *_ in (other, again, retried) for f in Path("/dev/shm").glob(f"sem.loky-{pid}-*")]
