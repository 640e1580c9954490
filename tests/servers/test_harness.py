"""Other tests trust the harness to tell the truth about the servers."""

import os
import uuid
from pathlib import Path

import httpx
import pytest

from tests.support import eventually


def test_a_test_sees_only_its_own_settings(tmp_path):
    names = {name for name in os.environ if name.startswith(("PERAGO_", "LAKECTL_", "CONDUCTOR_", "OTEL_"))}

    assert names == {"PERAGO_HOME", "PERAGO_WORKSPACE_ROOT", "LAKECTL_CONFIG_FILE"}
    assert all(Path(os.environ[name]).parent == tmp_path for name in names)
    assert Path.cwd() == tmp_path


@pytest.mark.parametrize("protected", [False, True])
def test_a_commit_writes_and_deletes_files(lakefs, protected):
    repo = lakefs.create_repository()
    if protected:
        lakefs.put(f"/repositories/{repo}/settings/branch_protection", json=[{"pattern": "main"}])

    first = lakefs.commit(repo, "main", {"a": "1", "d/é +%.bin": b"\xff", "empty": b""})
    second = lakefs.commit(repo, "main", {"a": None}, message="Drop a")

    assert lakefs.files(repo, first) == {"a": b"1", "d/é +%.bin": b"\xff", "empty": b""}
    assert lakefs.files(repo, "main") == {"d/é +%.bin": b"\xff", "empty": b""}
    newest = lakefs.log(repo, "main")[0]
    assert (newest["id"], newest["parents"], newest["message"]) == (second, [first], "Drop a")
    assert lakefs.head(repo, "main") == second
    assert lakefs.branches(repo) == ["main"]


def test_hidden_branches_are_listed(request):
    lakefs = request.getfixturevalue("lakefs")
    repo = lakefs.create_repository()
    lakefs.post(f"/repositories/{repo}/branches", json={"name": "staging", "source": "main", "hidden": True})

    assert lakefs.branches(repo) == ["main", "staging"]


def test_a_private_server_comes_back_with_its_data(start_lakefs):
    lakefs = start_lakefs({"actions": {"enabled": False}})
    repo = lakefs.create_repository()
    lakefs.commit(repo, "main", {"a": "1"})

    lakefs.stop()
    with pytest.raises(httpx.ConnectError):
        lakefs.head(repo, "main")
    lakefs.start()

    assert lakefs.files(repo, "main") == {"a": b"1"}


def test_conductor_runs_a_workflow(conductor):
    name = f"harness-{uuid.uuid4().hex}"
    definition = {"name": name, "tasks": [{"name": "noop", "taskReferenceName": "noop", "type": "NOOP"}]}

    run = conductor.post("/workflow", json={"name": name, "workflowDef": definition})
    conductor.decide(run)

    eventually(lambda: conductor.workflow(run)["status"] == "COMPLETED")
