"""Conductor 3.21.14, which has no scheduler and starts the newest version of a rollback."""

import uuid
from pathlib import Path

import pytest

MODULE = """\
from perago_runtime import *

OWNER = "team@example.com"  # This version insists on one.
PATIENT = TaskControls(retry=RetryPolicy(max_delay_seconds=90))

@task(name="{name}.echo", owner_email=OWNER)
def echo(params: dict) -> dict:
    return params

@task(name="{name}.patient", owner_email=OWNER, controls=PATIENT)
def patient(params: dict) -> None: ...

plain = Workflow("{name}.plain", params=dict)
plain.step(echo, params=plain.params)
saga = Workflow("{name}.saga")
saga.step(echo, compensate=echo)
nightly = Workflow("{name}.nightly", schedule="0 3 * * *")
nightly.step(echo)
"""


@pytest.fixture
def name(old_conductor, monkeypatch):
    monkeypatch.setenv("CONDUCTOR_SERVER_URL", old_conductor.url)
    name = f"old_{uuid.uuid4().hex[:12]}"
    Path(f"{name}.py").write_text(MODULE.format(name=name))
    return name


def test_lone_tasks_and_plain_workflows_work_and_doctor_knows_the_version(name, perago):
    assert perago("register", f"{name}:plain").returncode == 0
    checks = {c["check"]: c for c in perago("doctor", f"{name}:plain", "--json").json["checks"]}
    perago.spawn("start", f"{name}:plain")

    assert [checks[each]["status"] for each in ("conductor", "indexing", "definitions")] == [
        "warning",
        "ok",
        "ok",
    ]
    assert "3.21.14" in checks["conductor"]["detail"]
    for what in ("echo", "plain"):
        done = perago("submit", f"{name}:{what}", "--params", '{"n": 1}', "--wait", "--json", timeout=240)
        assert (done.json["state"], done.json["result"]) == ("finished", {"n": 1})


@pytest.mark.parametrize("what", ["saga", "nightly"])
def test_what_needs_a_newer_server_is_refused_before_anything_is_registered(
    name, perago, old_conductor, what
):
    done = perago("register", f"{name}:{what}")

    assert (done.returncode, "Upgrade it to 3.32" in done.stderr) == (2, True)
    assert old_conductor.request("GET", f"/metadata/taskdefs/{name}.echo").status_code == 404


def test_a_control_that_it_would_drop_draws_a_warning(name, perago):
    done = perago("register", f"{name}:patient")

    assert (done.returncode, "maxRetryDelaySeconds" in done.stderr) == (0, True)
