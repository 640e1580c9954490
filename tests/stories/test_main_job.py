"""The main job as a user does it, through the command line, and the ways to get it wrong."""

import os
import uuid
from pathlib import Path

import pytest

from tests.servers.launch import free_port
from tests.support import CHECKOUT, eventually

EXAMPLE = "workers.clean_sales"
SAMPLES = {
    f"sales/raw/{file.name}": file.read_bytes() for file in (CHECKOUT / "workers/sample_data/raw").iterdir()
}


def attempt_folders():
    return list(Path(os.environ["PERAGO_WORKSPACE_ROOT"]).rglob("*.csv"))


@pytest.mark.parametrize("fence", ["hard", "soft"], ids=["prepared", "never prepared"])
def test_an_example_publishes_exactly_one_stamped_commit(conductor, lakefs, perago, fence):
    repo, env, domain = lakefs.create_repository(), conductor.env | lakefs.env, uuid.uuid4().hex
    lakefs.commit(repo, "main", SAMPLES | {"sales2/other": b"not ours"})
    if fence == "hard":
        assert perago("prepare", f"{repo}/main", env=env).returncode == 0
    before, files = lakefs.head(repo), lakefs.files(repo)

    assert perago("register", EXAMPLE, env=env).returncode == 0
    worker = perago.spawn("start", EXAMPLE, "--domain", domain, env=env)
    done = perago("submit", EXAMPLE, "--on", f"{repo}/main", "--domain", domain, "--wait", "--json", env=env)

    commit = lakefs.log(repo)[0]
    assert (done.returncode, done.json["state"], commit["parents"]) == (0, "finished", [before])
    assert done.json["workspace"] == {
        "repository": repo,
        "branch": "main",
        "refType": "commit",
        "ref": commit["id"],
    }
    assert done.json["result"] == {"files": 2, "rows": 9, "duplicates": 2}
    added = dict(lakefs.files(repo).items() - files.items())
    assert lakefs.files(repo) == files | added
    assert sorted(added) == ["sales/clean/2025-01.csv", "sales/clean/2025-02.csv"]
    assert sum(len(data.splitlines()) - 1 for data in added.values()) == 9

    (task,) = conductor.workflow(done.json["id"])["tasks"]
    stamp = {
        "format": "1",
        "kind": "publish",
        "task": "sales.clean",
        "prefix": "sales",
        "fence": fence,
        "retry": "0",
    }
    stamp |= {
        "input_ref": before,
        "expected_head": before,
        "task_id": task["taskId"],
        "worker": task["workerId"],
    }
    assert {f"perago.{key}": value for key, value in stamp.items()}.items() <= commit["metadata"].items()
    assert commit["metadata"]["::lakefs::Conductor::url[url:ui]"].endswith(f"/execution/{done.json['id']}")
    assert commit["message"].startswith("sales.clean: write 2 files in sales/\n")

    worker.signal()
    assert worker.wait() == 0
    assert ("perago prepare" in worker.output()) == (fence == "soft")
    assert lakefs.branches(repo) == ["main"]


def test_bad_input_to_a_worker_fails_for_good_and_leaves_nothing(world):
    head = world.commit({"data/input.csv": "1"})
    world.lakefs.post(f"/repositories/{world.repo}/tags", json={"id": "v1", "ref": head})
    world.define()
    worker = world.worker()
    cases = [
        ("invalid_params: ", "calls", {"params": {"parts": []}}),
        ("input_offloaded: ", "external storage", {"params": {"parts": "x" * 3_300_000}}),
        ("not_found: ", "no-such-repo", {"repository": "no-such-repo"}),
        ("not_found: ", "'nope'", {"branch": "nope"}),
        ("not_found: ", "'feedc0de'", {"ref": "feedc0de"}),
        ("mutable_ref: ", "'main'", {"ref": "main"}),
        ("mutable_ref: ", "null", {"ref": None}),
        ("invalid_input: ", "workspace.repository", {"repository": None}),
    ]

    for code, named, given in cases:
        (task,) = world.end_of(world.start({"a": "1"}, **given))["tasks"]
        assert (task["status"], task["reasonForIncompletion"][: len(code)]) == (
            "FAILED_WITH_TERMINAL_ERROR",
            code,
        )
        assert named in task["reasonForIncompletion"]

    assert (world.head(), world.calls, attempt_folders()) == (head, 0, [])
    assert world.is_tidy()
    assert "Traceback" not in worker.output()

    assert world.end_of(world.start({"a": "1"}, ref="v1", ref_type="commit"))["status"] == "COMPLETED"
    assert world.publications()[0]["metadata"]["perago.input_ref"] == head
    eventually(world.is_tidy)


def test_text_that_looks_like_a_secret_expression_reaches_the_function_unchanged(world):
    world.define()
    world.worker()

    world.end_of(world.start({"a": "${workflow.secrets.TOKEN} ${workflow.input.x}"}))

    assert world.files() == {"data/a": "${workflow.secrets.TOKEN} ${workflow.input.x}"}


def test_a_command_names_the_setting_that_is_wrong_and_never_a_secret(unprepared):
    world, nobody = unprepared, f"http://me:hunter2@127.0.0.1:{free_port()}"
    world.define()
    wrong_keys = {"LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY": "hunter2"}
    cases = [
        (["register", "story.py"], {"CONDUCTOR_SERVER_URL": nobody}, "CONDUCTOR_SERVER_URL"),
        (["start", "story.py"], {"CONDUCTOR_SERVER_URL": nobody}, "CONDUCTOR_SERVER_URL"),
        (["start", "story.py"], {"CONDUCTOR_SERVER_URL": world.lakefs.url}, "CONDUCTOR_SERVER_URL"),
        (["start", "story.py"], {"CONDUCTOR_SERVER_URL": None}, "--embedded"),
        (["start", "story.py"], wrong_keys, "LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY"),
        (["log", world.location], wrong_keys, "LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY"),
        (["log", world.location], {"LAKECTL_SERVER_ENDPOINT_URL": nobody}, "LAKECTL_SERVER_ENDPOINT_URL"),
        (["prepare", "no-such-repo/main"], {}, "repository not found"),
        (["submit", EXAMPLE, "--on", world.location, "--ref", "nope"], {}, "'nope'"),
        (["submit", EXAMPLE], {}, "--on"),
    ]

    for arguments, env, named in cases:
        done = world.perago(*arguments, env=world.env | env)
        assert (done.returncode, done.stdout) == (2, ""), arguments
        assert named in done.stderr
        assert "hunter2" not in done.stderr and "Traceback" not in done.stderr
