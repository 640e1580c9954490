"""A repository that has actions and rules of its own, on real lakeFS."""

import json
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from perago_runtime import PeragoError
from perago_runtime.backends.choose import Backends
from perago_runtime.ports.hook import HOOK, HOOK_KEY
from perago_runtime.settings import Settings
from tests.support import eventually

TASK = """\
from pathlib import Path

def task(path: Path):
    with open({ran!r}, "a") as ran:
        ran.write("x")
    (path / "a").write_text("1")
"""
WANTS_TICKET = 'if action.commit.metadata["ticket"] == nil then error("name a ticket") end'
WANTS_NAME = 'if action.branch_id:sub(1, 8) ~= "feature-" then error("call it feature-") end'
SKIP_OURS = 'if action.branch_id:sub(1, 7) == "perago-" then return end '


def action(name, on, script="return"):
    hook = {"id": "check", "type": "lua", "properties": {"script": script}}
    return {f"_lakefs_actions/{name}.yaml": f"name: {name}\non: {on}\nhooks: [{json.dumps(hook)}]\n"}


@pytest.fixture
def repo(lakefs):
    return lakefs.create_repository()


def add(lakefs, repo, files):
    """Put our hook and these files on `main`.

    Files that would stop their own commit get in while lakeFS has the actions of the last one cached.
    """

    def slipped_in():
        lakefs.put(f"/repositories/{repo}/branches/main", json={"type": "reset"})
        with suppress(httpx.HTTPStatusError):
            return lakefs.commit(repo, "main", {HOOK_KEY: HOOK}) and lakefs.commit(repo, "main", files)

    eventually(slipped_in)


def run(perago, server, repo, **env):
    """What `perago run` gave, and how often the function ran."""
    (ran := Path("ran").absolute()).write_text("")
    Path("write.py").write_text(TASK.format(ran=str(ran)))
    done = perago("run", "write.py", "--on", f"{repo}/main", "--json", env=server.env | env)
    return done, len(ran.read_text())


def doctor(perago, lakefs, repo):
    """The status and the words of each finding about the branch that is not `ok`."""
    checks = perago("doctor", "--on", f"{repo}/main", "--json", env=lakefs.env).json["checks"]
    ours = {"fence", "protection", "staging", "actions"}
    return [(c["status"], c["detail"]) for c in checks if c["check"] in ours and c["status"] != "ok"]


def refusing(lakefs, rule):
    if rule == "read-only":
        name = lakefs.create_repository(read_only=True)
    elif rule == "protection":
        name = lakefs.create_repository()
        lakefs.put(f"/repositories/{name}/settings/branch_protection", json=[{"pattern": "*"}])
    else:
        add(lakefs, name := lakefs.create_repository(), rule)
    return name


each_rule = pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (action("tickets", "{pre-commit: }", WANTS_TICKET), "name a ticket"),
        (action("names", "{pre-create-branch: }", WANTS_NAME), "call it feature-"),
        ({"_lakefs_actions/README.md": "Our hooks"}, "README.md"),
        ("protection", "protection rule"),
        ("read-only", "read-only repository"),
    ],
    ids=["metadata", "branch names", "not an action", "protection of all", "read-only"],
)


@each_rule
async def test_a_rule_that_refuses_us_is_not_worth_a_retry(lakefs, rule, cause):
    repo = refusing(lakefs, rule)

    async with Backends(Settings.model_validate(lakefs.env)) as backends:
        repository = backends.repository(repo)
        with pytest.raises(PeragoError, match=cause) as raised:
            await repository.create_branch("perago-stage-1", lakefs.head(repo))
            await repository.commit("perago-stage-1", "Staged")

    assert raised.value.terminal


@each_rule
def test_a_rule_that_refuses_us_is_found_before_the_function_runs(perago, lakefs, rule, cause):
    repo = refusing(lakefs, rule)
    head = lakefs.head(repo)

    done, ran = run(perago, lakefs, repo)
    prepared = perago("prepare", f"{repo}/main", env=lakefs.env)

    assert (done.returncode, ran) == (1, 0)
    assert done.json["reason"].startswith("request_rejected: ") and cause in done.json["reason"]
    assert prepared.returncode == 1 and cause in prepared.stderr
    assert any(status == "failed" and cause in detail for status, detail in doctor(perago, lakefs, repo))
    assert (lakefs.head(repo), lakefs.branches(repo)) == (head, ["main"])


def test_bypassed_actions_are_named_and_the_fix_makes_the_gate_hold(perago, lakefs, repo):
    gate = action("gate", "{pre-commit: {branches: [main]}}", 'error("no tea")')
    export = action("export", '{post-commit: {branches: ["ma*"]}}')
    elsewhere = action("elsewhere", "{pre-commit: {branches: [dev]}, pre-create-tag: }")
    add(lakefs, repo, gate | export | elsewhere)

    prepared = perago("prepare", f"{repo}/main", env=lakefs.env)
    (_, first), (_, second) = found = doctor(perago, lakefs, repo)

    assert "'export'" in first and "`post-merge: {branches: [main]}`" in first
    assert "'gate'" in second and "`pre-merge: {branches: [main]}`" in second
    assert prepared.returncode == 0 and all(detail in prepared.stderr for _, detail in found)

    on = "{pre-commit: {branches: [main]}, pre-merge: {branches: [main]}}"
    gate = action("gate", on, 'if action.commit.metadata["perago.task"] then error("no tea") end')
    lakefs.commit(repo, "main", gate | action("export-too", "{post-merge: {branches: [main]}}"))
    done, _ = run(perago, lakefs, repo)

    assert doctor(perago, lakefs, repo) == []
    assert "no tea" in done.json["reason"] and "a" not in lakefs.files(repo)


def test_actions_that_run_on_private_branches_are_named_unless_they_skip_them(perago, lakefs, repo):
    perago("prepare", f"{repo}/main", env=lakefs.env)
    names = action("names", "{pre-create-branch: }", SKIP_OURS + WANTS_NAME)
    lakefs.commit(repo, "main", names | action("export", "{post-merge: }"))

    ((status, detail),) = doctor(perago, lakefs, repo)
    done, ran = run(perago, lakefs, repo)

    assert status == "warning" and "'export'" in detail and "never be published" in detail
    assert (done.returncode, ran, lakefs.files(repo)["a"]) == (0, 1, b"1")


def test_doctor_finds_a_rule_that_keeps_private_branches_from_being_deleted(perago, lakefs, repo):
    add(lakefs, repo, action("keep", "{pre-delete-branch: }", 'error("we keep all")'))

    assert any(s == "failed" and "we keep all" in detail for s, detail in doctor(perago, lakefs, repo))


async def test_a_webhook_that_is_down_is_worth_a_retry_and_its_query_is_not_shown(lakefs, repo, proxy):
    (down := proxy(lakefs)).down()
    hook = {"id": "ask", "type": "webhook", "properties": {"url": f"{down.url}/ask?token=hunter2"}}
    add(
        lakefs, repo, {"_lakefs_actions/ask.yaml": f"name: ask\non: {{pre-create-branch: }}\nhooks: [{hook}]"}
    )

    async with Backends(Settings.model_validate(lakefs.env)) as backends:
        with pytest.raises(PeragoError, match="refused") as raised:
            await backends.repository(repo).create_branch("side", lakefs.head(repo))

    assert not raised.value.terminal and "hunter2" not in raised.value.reason


def test_a_rule_in_braces_counts_as_protection(perago, lakefs, repo):
    lakefs.put(rules := f"/repositories/{repo}/settings/branch_protection", json=[{"pattern": "{main,prod}"}])

    prepared = perago("prepare", f"{repo}/main", "--json", env=lakefs.env)

    assert (prepared.json["protection_added"], lakefs.get(rules)) == (False, [{"pattern": "{main,prod}"}])
    assert doctor(perago, lakefs, repo) == []


def test_a_malformed_protection_rule_is_named(perago, lakefs, repo):
    lakefs.put(f"/repositories/{repo}/settings/branch_protection", json=[{"pattern": "v[a-z0-9]"}])

    done = perago("prepare", f"{repo}/main", env=lakefs.env)

    assert done.returncode == 1 and "'v[a-z0-9]'" in done.stderr


@pytest.mark.parametrize(("version", "status"), [("1.47.0", 1), ("1.54.0", 0)])
def test_prepare_refuses_a_lakefs_that_is_too_old_and_warns_of_one_that_is_old(
    perago, lakefs, repo, proxy, version, status
):
    old = proxy(lakefs)
    old.on("GET", "/config$").answer(200, body=json.dumps({"version_config": {"version": version}}))

    done = perago("prepare", f"{repo}/main", env=old.env)

    assert (done.returncode, version in done.stderr, lakefs.files(repo) == {}) == (status, True, bool(status))


@pytest.mark.parametrize(("mode", "status"), [("auto", 429), ("hard", 429), ("hard", 423), ("hard", 503)])
def test_a_busy_answer_to_the_probe_leaves_the_fence_hard(perago, lakefs, repo, proxy, mode, status):
    lakefs.commit(repo, "main", {HOOK_KEY: HOOK})
    lake = proxy(lakefs)
    busy = lake.on("POST", "/merge/", body="Probe").answer(status)

    done, ran = run(perago, lake, repo, PERAGO_FENCE=mode)

    assert (done.returncode, ran, len(busy.hits)) == (0, 1, 1)
    assert lakefs.log(repo)[0]["metadata"]["perago.fence"] == "hard"


def test_an_attempt_and_a_reading_command_never_load_the_lakefs_sdk(perago, lakefs, repo):
    lakefs.commit(repo, "main", {HOOK_KEY: HOOK})
    traced = {"PYTHONPROFILEIMPORTTIME": "1"}

    for done in (
        run(perago, lakefs, repo, **traced)[0],
        perago("log", f"{repo}/main", env=lakefs.env | traced),
    ):
        assert done.returncode == 0 and "aiohttp" in done.stderr and "lakefs_sdk" not in done.stderr
