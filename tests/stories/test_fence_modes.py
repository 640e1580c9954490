from pathlib import Path

from perago_runtime.ports.hook import HOOK, HOOK_KEY

TASK = "from pathlib import Path\ndef task(path: Path):\n    (path / 'a').write_text('1')\n"


def run(perago, lakefs, repo, **env):
    Path("write.py").write_text(TASK)
    return perago("run", "write.py", "--on", f"{repo}/main", "--json", env=lakefs.env | env)


def test_prepare_keeps_other_rules_and_can_be_run_twice(perago, lakefs):
    repo = lakefs.create_repository()
    rules = f"/repositories/{repo}/settings/branch_protection"
    lakefs.put(rules, json=[{"pattern": "release-*"}])

    first, second = (perago("prepare", f"lakefs://{repo}/main", "--json", env=lakefs.env).json for _ in "12")

    assert first == {"head": lakefs.head(repo), "hook_installed": True, "protection_added": True}
    assert second == {"head": lakefs.head(repo), "hook_installed": False, "protection_added": False}
    assert {rule["pattern"] for rule in lakefs.get(rules)} == {"release-*", "main"}
    assert (lakefs.files(repo), lakefs.branches(repo)) == ({HOOK_KEY: HOOK}, ["main"])
    assert lakefs.log(repo)[0]["metadata"]["perago.kind"] == "prepare"


def test_hard_refuses_a_branch_without_the_hook(perago, lakefs):
    repo = lakefs.create_repository()

    done = run(perago, lakefs, repo, PERAGO_FENCE="hard")

    assert done.returncode == 1
    assert done.json["reason"].startswith("fence_missing: ")
    assert f"perago prepare {repo}/main" in done.json["reason"]
    assert lakefs.files(repo) == {}


def test_a_server_with_actions_off_is_found_out_by_the_probe(perago, start_lakefs):
    lakefs = start_lakefs({"actions": {"enabled": False}})
    repo = lakefs.create_repository()

    prepared = perago("prepare", f"{repo}/main", env=lakefs.env)
    hard = run(perago, lakefs, repo, PERAGO_FENCE="hard")
    auto = run(perago, lakefs, repo)

    assert (prepared.returncode, hard.returncode, auto.returncode) == (1, 1, 0)
    assert all("actions.enabled" in each.output for each in (prepared, hard, auto))
    assert lakefs.log(repo)[0]["metadata"]["perago.fence"] == "soft"
    assert lakefs.branches(repo) == ["main"]


def test_the_hook_of_format_1_still_fences_and_is_hidden_from_tasks(perago, lakefs):
    repo = lakefs.create_repository()
    released = (Path(__file__).parents[1] / "formats" / "hook-1.yaml").read_bytes()
    lakefs.commit(repo, "main", {HOOK_KEY: released})

    assert run(perago, lakefs, repo, PERAGO_FENCE="hard").returncode == 0

    assert lakefs.log(repo)[0]["metadata"]["perago.fence"] == "hard"
    assert lakefs.files(repo) == {HOOK_KEY: released, "a": b"1"}


def test_a_hook_from_a_newer_release_is_neither_used_nor_replaced(perago, lakefs):
    repo = lakefs.create_repository()
    head = lakefs.commit(repo, "main", {HOOK_KEY: HOOK.replace(b"format: 1", b"format: 2")})

    for done in (perago("prepare", f"{repo}/main", env=lakefs.env), run(perago, lakefs, repo)):
        assert done.returncode == 1
        assert "unknown_format" in done.output
    assert lakefs.head(repo) == head
