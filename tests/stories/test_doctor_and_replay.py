import os
import subprocess
import sys
from pathlib import Path

from tests.servers.launch import free_port
from tests.support import CHECKOUT

MODULE = """\
from pathlib import Path
from perago_runtime import *

once = TaskControls(retry=RetryPolicy(count=0))

@task(name={name!r}, workspace=WorkspaceSpec(prefix="data"), controls=once)
def total(path: Path, params: dict, context: TaskContext) -> dict:
    context.progress(0, message="adding up")
    (path / "total").write_text("pending\\n")
    amount = {parse}((path / "amount").read_text()) * params["times"]
    (path / "total").write_text(f"{{amount}}\\n")
    return {{"amount": amount}}
"""


def findings(done):
    return {finding["check"]: (finding["status"], finding["detail"]) for finding in done.json["checks"]}


def test_doctor_gives_the_fix_for_each_fault_until_none_is_left(unprepared):
    world = unprepared
    world.define()  # It registers a bare definition, unlike the code's.

    def doctor(**env):
        return world.perago("doctor", "story.py", "--on", world.location, "--json", env=world.env | env)

    def failed(done):
        assert done.returncode == 1
        return {check: detail for check, (status, detail) in findings(done).items() if status == "failed"}

    faults = failed(doctor())
    assert list(faults) == ["fence", "protection", "definitions"]
    assert (
        f"perago prepare {world.location}" in faults["fence"] and "perago register" in faults["definitions"]
    )

    Path("file").touch()
    faults = failed(
        doctor(
            CONDUCTOR_SERVER_URL=f"http://127.0.0.1:{free_port()}",
            LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY="hunter2",
            PERAGO_WORKSPACE_ROOT="file/folders",
        )
    )
    assert list(faults) == ["disk", "conductor", "lakefs"]
    for check, setting in zip(
        faults, ("PERAGO_WORKSPACE_ROOT", "CONDUCTOR_SERVER_URL", "LAKECTL_CRED"), strict=True
    ):
        assert setting in faults[check] and "hunter2" not in faults[check]
    assert "PERAGO_FENCE" in failed(doctor(PERAGO_FENCE="firm"))["settings"]

    world.prepare()
    world.perago("register", "story.py", env=world.env)
    well = doctor()
    assert (well.returncode, {status for status, _ in findings(well).values()} - {"warning"}) == (0, {"ok"})
    assert world.conductor.version() in findings(well)["conductor"][1]
    assert world.lakefs.version() in findings(well)["lakefs"][1]
    assert world.is_tidy()


def test_doctor_compares_workflows_too(conductor, perago):
    perago("register", "workers", env=conductor.env)

    status, detail = findings(perago("doctor", "workers", "--json", env=conductor.env))["definitions"]

    assert (status, detail.split()[0]) == ("warning", str(len(list((CHECKOUT / "taskdefs").iterdir()))))
    assert detail.partition("has it. ")[2].startswith("Nothing watches for sales.daily")


def test_doctor_refuses_a_lakefs_that_cannot_squash(lakefs, perago, proxy):
    old = proxy(lakefs)
    old.on("GET", "/config$").answer(200, body='{"version_config": {"version": "1.47.0"}}')

    status, detail = findings(perago("doctor", "--json", env=old.env))["lakefs"]

    assert status == "failed" and "1.48.1" in detail


def test_a_failed_attempt_is_reproduced_debugged_and_mended_without_a_write(world):
    world.commit({"data/amount": "2.5"})
    Path("story.py").write_text(MODULE.format(name=world.name, parse="int"))
    world.perago("register", "story.py", env=world.env)
    worker = world.worker()
    run = world.start(params={"times": 2})
    (attempt,) = world.end_of(run)["tasks"]
    worker.signal()
    worker.wait()
    head = world.commit({"data/amount": "1000"})
    env = world.to_conductor.env | world.to_lakefs.env
    world.to_conductor.requests.clear()
    world.to_lakefs.requests.clear()

    broken = world.perago("replay", attempt["taskId"], "story.py", "--to", "left", "--json", env=env)
    assert (broken.returncode, broken.json["reason"]) == (1, attempt["reasonForIncompletion"])
    assert "story.py" in broken.stderr and "perago_runtime/" not in broken.stderr
    assert (Path("left/amount").read_text(), Path("left/total").read_text()) == ("2.5", "pending\n")

    debugged = subprocess.run(
        [sys.executable, "-m", "perago_runtime", "replay", run, "story.py", "--pdb"],
        input="p 'seen ' + (path / 'amount').read_text()\nq\n",
        env={**os.environ, **env, "PYTHONPATH": str(CHECKOUT)},
        capture_output=True,
        text=True,
    )
    assert (debugged.returncode, "'seen 2.5'" in debugged.stdout) == (1, True)

    Path("story.py").write_text(MODULE.format(name=world.name, parse="float"))
    mended = world.perago("replay", run, "story.py", env=env)
    assert mended.returncode == 0
    for words in (
        "Then: FAILED, task_exception",
        "Now:  finished",
        '"amount": 5.0',
        "added    data/total",
        "+5.0",
    ):
        assert words in mended.stdout

    assert {request.method for request in world.to_conductor.requests + world.to_lakefs.requests} == {"GET"}
    assert world.head() == head
    assert world.perago("replay", "no-such-id", "story.py", env=env).returncode == 2
    assert world.name in world.perago("replay", run, "workers.clean_sales", env=env).stderr
