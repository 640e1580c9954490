"""Workflows from the command line and from Python, as a user meets them."""

import json
import re
import signal
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from perago_runtime import PeragoError, TaskInputError, submit
from perago_runtime.authoring.loading.finding import load, load_one
from perago_runtime.backends.choose import Backends
from perago_runtime.errors import UsageError
from perago_runtime.settings import load_settings
from tests.support import CHECKOUT, eventually

WORKERS = CHECKOUT / "workers"
ORDER = json.dumps({"id": "A-1", "sku": "beans", "amount": "18.50"})

MODULE = """\
from pathlib import Path

from pydantic import BaseModel

from perago_runtime import *

ONCE = TaskControls(retry=RetryPolicy(count=0))


class Who(BaseModel):
    by: str


@task(name="{name}.hold")
def hold(context: TaskContext) -> None: ...


@task(name="{name}.release")
def release(context: TaskContext) -> None:
    Path({folder!r}, "released").write_text(context.cause)


@task(name="{name}.sign", controls=ONCE)
def sign(params: Who) -> Who:
    if Path({folder!r}, "broken").exists():
        raise OSError("The pen is dry. [b]\\x1b[31m")
    return params


flow = Workflow("{name}"{options})
flow.step(hold, compensate={compensate})
approval = flow.wait_for_signal("approved")
flow.step(sign, params=approval.result)
"""


def define(name=None, *, compensate="release", options=""):
    name = name or f"flow_{uuid.uuid4().hex[:12]}"
    text = MODULE.format(name=name, folder=str(Path.cwd()), compensate=compensate, options=options)
    Path(f"{name}.py").write_text(text)
    return name


@pytest.fixture
def on_conductor(conductor, monkeypatch):
    monkeypatch.setenv("CONDUCTOR_SERVER_URL", conductor.url)
    return conductor


def test_the_pipeline_runs_with_no_server_and_copies_out_its_follow_ups_work_too(perago):
    done = perago(
        "run", WORKERS / "publish_sales.py", "--from", WORKERS / "sample_repository", "--to", "out", "--json"
    )

    assert (done.returncode, done.json["state"], done.json["steps"]["clean"]["result"]["rows"]) == (
        0,
        "finished",
        4,
    )
    assert json.loads(Path("out/reports/index.json").read_text()) == [
        "months/revenue.csv",
        "regions/revenue.csv",
    ]


def test_a_local_saga_rolls_back_and_status_says_so_afterwards(perago, tmp_path):
    order = ORDER.replace("}", ', "country": "AQ"}')
    arguments = ["run", WORKERS / "fulfil_order.py", "--params", order, "--signal"]

    forgetful = perago(*arguments, "approved")
    done = perago(*arguments, 'approved={"by": "sam"}', env={"SHOP_HOME": str(tmp_path)})

    assert "needs a JSON string as data.by" in perago(*arguments, 'approved={"by": 42}').stderr
    assert forgetful.returncode == 2 and "needs data.by" in forgetful.stderr
    assert done.returncode == 1 and "rolled_back: task_terminal: step ship: No carrier" in done.stderr
    (listed,) = perago("status", "--state", "rolled_back", "--json").json
    assert re.search(r"invoice +rolled_back +1 .* [0-9a-f]{8}\n", perago("status", listed["id"]).stdout)
    assert [entry["state"] for entry in perago("log", "local/main", "--json").json[:2]] == [
        "published",
        "undone",
    ]


def test_a_local_run_takes_its_signal_from_another_terminal_and_ctrl_c_compensates(perago):
    def waiting():
        process = perago.spawn("run", f"{name}.py", "--json")
        return process, eventually(lambda: re.search(r"perago signal (\S+) approved", process.stderr), 90)[1]

    name = define()
    (signalled, run_id), (interrupted, other_id) = waiting(), waiting()

    assert perago("signal", run_id, "approved", "--data", '{"by": "sam"}').returncode == 0
    interrupted.signal(signal.SIGINT)

    assert (signalled.wait(), json.loads(signalled.stdout)["result"]) == (0, {"by": "sam"})
    assert (interrupted.wait(), perago("status", other_id, "--json").json["state"]) == (130, "rolled_back")
    assert Path("released").read_text().startswith("cancelled:")


def test_a_run_on_conductor_is_submitted_signalled_diagnosed_and_retried(perago, on_conductor):
    name = define(compensate=None)
    assert "is not registered" in perago("submit", name).stderr
    assert perago("register", name, "--json").json["workflows"] == [name]
    run_id = perago("submit", name).stdout.strip()
    assert "waits for a worker" in perago("status", run_id).stdout
    early = perago.spawn("signal", run_id, "approved", "--data", '{"by": "sam"}')
    eventually(lambda: "has not got to approved yet" in early.stderr, 90)
    Path("broken").touch()
    perago.spawn("start", name)
    assert early.wait(120) == 0

    def drawn():
        shown = perago("status", run_id).stdout
        return shown if shown.startswith("failed") and "| OSError" in shown else None

    shown = eventually(drawn, 90)
    assert "The pen is dry. [b]\\x1b[31m" in shown and f"perago retry {run_id}" in shown
    assert [
        run["id"] for run in perago("status", "--workflow", name, "--state", "failed", "--json").json
    ] == [run_id]
    Path("broken").unlink()
    retried = perago("retry", run_id, "--wait", "--json")
    assert (retried.returncode, retried.json["result"], retried.json["steps"]["sign"]["attempts"]) == (
        0,
        {"by": "sam"},
        2,
    )
    late = perago("cancel", run_id)
    assert late.returncode == 1 and "too late" in late.stderr


async def test_submit_works_inside_a_running_loop_for_workflows_and_lone_tasks(perago):
    name = define()
    assert perago("register", name).returncode == 0
    flow, sign = load_one(f"{name}.py"), load_one(f"{name}.py:sign").fn
    with pytest.raises(TaskInputError, match=r"params\.by"):
        submit(sign, {})
    lone, approved, terminated = submit(sign, {"by": "kim"}), submit(flow), submit(flow)
    with pytest.raises(TimeoutError):
        lone.wait(timeout=0.1)
    with pytest.raises(PeragoError, match="did not get to it"):
        approved.signal("approved", {"by": "sam"}, timeout=0)
    lone.cancel()
    assert (lone.status().state, approved.status().state) == ("failed", "created")

    perago.spawn("start", name, "--embedded")
    lone.retry()
    approved.signal("approved", {"by": "sam"})

    assert (lone.wait(90).result, approved.wait(90).result) == ({"by": "kim"}, {"by": "sam"})
    eventually(lambda: terminated.status().steps["approved"].state == "running")
    assert "perago signal" in terminated.status().advice
    await terminate(terminated.id)
    assert perago("sweep", "local", "--dry-run", "--json").json["rollbacks"] == [terminated.id]
    assert terminated.status().rollbacks == ()
    assert f"started the rollback of run {terminated.id}" in perago("sweep", "local").stdout
    assert terminated.wait(90).state == "rolled_back"


async def terminate(run_id):
    """As Conductor's UI does it, with no rollback."""
    async with Backends(load_settings()) as backends:
        await backends.orchestrator.terminate(run_id, "By hand.")


def test_a_schedule_is_registered_kept_and_removed_and_conductor_can_fire_it(perago, on_conductor):
    def schedules():
        return on_conductor.get("/scheduler/schedules", params={"workflowName": name})

    name = define(options=', params=Who, schedule="30 2 29 feb *"')
    assert "give it --params" in perago("register", name).stderr
    assert perago("register", name, "--params", '{"by": "cron"}', "--domain", "eu").returncode == 0
    on_conductor.put(f"/scheduler/schedules/{schedules()[0]['name']}/pause")

    define(name, options=', params=Who, schedule="30 3 29 2 *"')
    assert perago("register", name).returncode == 0

    (kept,) = schedules()
    request = kept["startWorkflowRequest"]
    assert (kept["paused"], request["input"], request["taskToDomain"]) == (
        True,
        {"params": {"by": "cron"}},
        {"*": "eu"},
    )
    first = on_conductor.get(
        "/scheduler/nextFewSchedules", params={"cronExpression": kept["cronExpression"]}
    )[0]
    assert first // 60_000 % (24 * 60) == 3 * 60 + 30
    define(name, options=", timeout=60")
    assert "has changed since it was registered" in perago("submit", name).stderr
    assert perago("register", name).returncode == 0
    assert schedules() == []


def test_doctor_notices_a_schedule_that_only_the_code_or_only_conductor_has(perago, on_conductor):
    def found():
        return {c["check"]: c for c in perago("doctor", name, "--json").json["checks"]}["definitions"]

    name = define(options=', schedule="30 2 29 feb *"')
    perago("register", name)
    assert found()["status"] == "ok"

    define(name)
    assert "has no schedule in the code, but one is left" in str(found())
    perago("register", name)
    assert found()["status"] == "ok"

    define(name, options=', schedule="30 2 29 feb *"')
    assert f"The schedule of {name} is not registered" in str(found())


def test_mistakes_get_a_message_and_no_traceback(perago):
    name = define(options=", params=Who")
    Path("cycle.py").write_text(
        f"from {name} import *\nloop = Workflow('loop')\nloop.step(hold, after='hold')\n"
    )
    cases = [
        (
            ["check", "cycle.py"],
            1,
            "Workflow 'loop': these steps wait for each other in a cycle: hold -> hold",
        ),
        (["run", name], 1, "invalid_params: params.by: Field required"),
        (["graph", f"{name}:hold"], 2, "is a task"),
        (["status", "no-such-run"], 2, "has no run no-such-run"),
        (["status", "--state", "broken"], 2, "Choose from: created, queued, running"),
        (["retry", "../x"], 2, "is not a run's id"),
    ]

    for arguments, code, words in cases:
        result = perago(*arguments)
        assert (result.returncode, words in result.stderr, "Traceback" in result.stderr) == (
            code,
            True,
            False,
        ), arguments


def test_a_graph_shows_the_way_forward_and_the_way_back(perago):
    chart = perago("graph", WORKERS / "fulfil_order.py").stdout

    labels = dict(re.findall(r'(n\d+)\W+"([^"<]+)', chart))
    edges = {(labels[a], labels[b]) for a, b in re.findall(r"(n\d+) -.*> (n\d+)", chart)}
    assert chart.startswith("flowchart TD\n")
    assert {("reserve", "signal approved"), ("charge", "orders.refund"), ("ship", "confirm reserve")} <= edges


def test_a_target_means_its_outermost_workflow_and_brings_the_tasks_that_it_uses():
    name = define()
    Path("outer.py").write_text(
        f"from perago_runtime import Workflow\nfrom {name} import flow as inner\n"
        "middle = Workflow('middle')\nmiddle.step(inner)\nouter = Workflow('outer')\nouter.step(middle)\n"
    )
    Path("twins.py").write_text("from perago_runtime import Workflow\na = Workflow('x')\nb = Workflow('x')\n")

    assert (load_one("outer.py").name, load_one("outer.py:middle").name) == ("outer", "middle")
    assert {task.name for task in load(["outer.py:outer"]).tasks} == {
        f"{name}.{n}" for n in ("hold", "release", "sign")
    }
    with pytest.raises(UsageError, match="holds 3 workflows"):
        load_one(str(WORKERS))
    with pytest.raises(PeragoError, match="Two workflows are named 'x'"):
        load(["twins.py"])


def test_declaring_a_workflow_loads_no_back_end():
    code = "import sys, workers.fulfil_order; print(*sys.modules)"

    modules = subprocess.run(
        [sys.executable, "-c", code], cwd=CHECKOUT, capture_output=True, text=True, check=True
    )

    assert not re.search(r"conductor|lakefs|aiohttp|perago_runtime\.(backends|workflows)", modules.stdout)


def test_a_retry_waits_until_conductor_has_finished_failing_the_run(perago, on_conductor, proxy, monkeypatch):
    """Conductor's last save of a failed run, which names its rollback, would overwrite the retry."""
    name = define()
    assert perago("register", name).returncode == 0
    monkeypatch.setenv("CONDUCTOR_SERVER_URL", (front := proxy(on_conductor)).url)
    run = submit(load_one(name))
    (task,) = on_conductor.workflow(run.id)["tasks"]
    failure = {"workflowInstanceId": run.id, "taskId": task["taskId"], "status": "FAILED_WITH_TERMINAL_ERROR"}
    on_conductor.request("POST", "/tasks", json=failure)
    eventually(lambda: run.status().rollbacks)
    half_ended = json.dumps(on_conductor.workflow(run.id) | {"output": {}})
    reads = front.on("GET", f"/workflow/{run.id}$", times=3)
    rule = reads.answer(200, headers={"Content-Type": "application/json"}, body=half_ended)

    run.retry()

    assert (len(rule.hits), run.status().state) == (3, "created")
    run.cancel()
