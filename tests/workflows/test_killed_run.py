"""`perago run` is its run's only worker, so the run cannot outlive it."""

import signal
from pathlib import Path

import pytest

from tests.support import eventually

MODULE = """\
import time
from pathlib import Path

from perago_runtime import *

@task(name="killed.write", workspace=WorkspaceSpec(prefix="data"))
def write(path: Path) -> None:
    Path({started!r}).touch()
    time.sleep(600)

flow = Workflow("killed", atomic=True)
flow.step(write)
"""


def start_run(perago, repository):
    started = Path("started").absolute()
    Path("killed.py").write_text(MODULE.format(started=str(started)))
    command = perago.spawn("run", "killed.py", "--on", f"{repository}/main")
    eventually(started.exists, 240)
    return command


def swept(perago, repository, *options):
    return [each["over"] for each in perago("sweep", repository, "--json", *options).json["branches"]]


def listed(perago):
    return [(run["state"], run["reason"]) for run in perago("status", "--json").json]


@pytest.mark.parametrize("store", ["embedded", "lakefs"])
def test_a_killed_run_is_shown_as_ended_and_its_branch_goes_by_age(perago, request, monkeypatch, store):
    repository = "local"
    if store == "lakefs":
        for name, value in (lakefs := request.getfixturevalue("lakefs")).env.items():
            monkeypatch.setenv(name, value)
        repository = lakefs.create_repository()
    command = start_run(perago, repository)
    assert swept(perago, repository, "--older-than", "0s") == [False]

    command.signal(signal.SIGKILL)
    command.wait()

    assert listed(perago) == [("failed", "cancelled: The command that served it was killed.")]
    assert swept(perago, repository) == [False]
    assert swept(perago, repository, "--older-than", "0s") == [True]
    assert swept(perago, repository) == []


def test_a_run_that_holds_no_lock_as_in_the_first_release_is_given_up_by_age(perago):
    start_run(perago, "local").close()
    for lock in Path(".perago/owners").glob("*"):
        lock.unlink()

    assert (swept(perago, "local"), listed(perago)) == ([False], [("running", None)])
    assert (swept(perago, "local", "--older-than", "0s"), listed(perago)[0][0]) == ([True], "failed")
