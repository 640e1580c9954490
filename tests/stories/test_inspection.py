"""Seeing what happened: `log`, `show`, `checkout` and `history`."""

from dataclasses import asdict
from pathlib import Path

from perago_runtime import history
from tests.servers.launch import free_port


def test_a_superseded_commit_can_be_found_explained_and_fetched(world, monkeypatch):
    theirs = world.commit({"data/prices": "tea 1\njam 2\n"}, "[bold]Load\x1b[2J prices\nsecond line")
    world.define(timeout={"response_seconds": 4})
    world.to_conductor.on("POST", "/tasks$", body="COMPLETED").answer(200, body="swallowed")
    world.worker()
    run = world.start({"prices": "tea 1\njam 3\n", "scratch": "<NUL>"}, {"prices": "tea 1\njam 4\n"})
    world.end_of(run)
    lost, kept = (commit["id"] for commit in world.publications())

    def perago(*arguments, **env):
        done = world.perago(*arguments, env=world.env | env)
        assert done.returncode == 0
        return done

    table = perago("log", world.location).stdout.splitlines()
    assert (
        table[1].startswith(kept[:8]) and " published " in table[1] and f"supersedes {lost[:8]}" in table[1]
    )
    assert table[2].startswith(lost[:8]) and f" superseded by {kept[:8]} " in table[2]
    assert table[3].endswith("[bold]Load\\x1b[2J prices (admin)")

    entries = perago("log", world.location, "--json", "--workflow", run, "--task", world.name).json
    facts = [
        [e[key] for key in ("id", "state", "retry", "supersedes", "superseded_by", "confirmed")]
        for e in entries
    ]
    assert facts == [[kept, "published", 1, lost, None, True], [lost, "superseded", 0, None, kept, None]]
    assert [
        e["id"] for e in perago("log", world.location, "--json", "--state", "external", "-n", 1).json
    ] == [theirs]
    assert perago("log", world.location, "--json", "--task", "other").json == []

    for name, value in world.env.items():
        monkeypatch.setenv(name, value)
    newest = next(history(world.location))
    assert asdict(newest) | {"created": newest.created.isoformat()} == entries[0]

    shown = perago("show", world.location, lost[:8]).stdout
    for words in (f"{kept[:8]} took its place", "attempt 1", "removed  data/scratch", "-jam 3\n+jam 4\n"):
        assert words in shown
    comparison = perago("show", world.location, kept, "--json").json["comparison"]
    assert (comparison["superseded"], comparison["successor"]) == (lost, kept)
    assert [(f["path"], f["change"], bool(f["diff"])) for f in comparison["files"]] == [
        ("data/prices", "changed", True),
        ("data/scratch", "removed", False),
    ]

    Path("lost").mkdir()
    Path("lost/mine").write_text("stays")
    perago("checkout", world.location, "lost", "--ref", lost[:8])
    assert sorted(path.name for path in Path("lost").iterdir()) == ["data", "mine"]
    assert Path("lost/data/prices").read_text() == "tea 1\njam 3\n"

    for url, words in (
        (None, "Without CONDUCTOR_SERVER_URL"),
        (f"http://127.0.0.1:{free_port()}", "Conductor at"),
    ):
        alone = perago("log", world.location, "--json", CONDUCTOR_SERVER_URL=url)
        assert [(e["state"], e["confirmed"]) for e in alone.json[:2]] == [
            ("published", None),
            ("superseded", None),
        ]
        assert words in alone.stderr


def test_the_first_page_of_a_long_log_costs_one_small_request(lakefs, perago, proxy):
    repo, watched = lakefs.create_repository(), proxy(lakefs)
    for number in range(200):
        lakefs.post(
            f"/repositories/{repo}/branches/main/commits", json={"message": f"n{number}", "allow_empty": True}
        )

    first = perago("log", f"{repo}/main", "-n", 20, "--json", env=watched.env).json

    (request,) = watched.seen("GET", "/commits$")
    assert "amount=50" in request.query
    assert [entry["message"] for entry in first] == [f"n{number}" for number in range(199, 179, -1)]

    rest = watched.on("GET", "/commits$", skip=1).hold()
    streaming = perago.spawn("log", f"{repo}/main", env=watched.env)
    rest.wait()
    assert len(streaming.stdout.splitlines()) == 51
    rest.release()
    assert (streaming.wait(), len(streaming.stdout.splitlines())) == (0, 202)


def test_a_stamp_from_a_newer_release_is_pointed_out(lakefs, perago):
    repo = lakefs.create_repository()
    commit = {"message": "from the future", "allow_empty": True, "metadata": {"perago.format": "2"}}
    lakefs.post(f"/repositories/{repo}/branches/main/commits", json=commit)

    done = perago("log", f"{repo}/main", env=lakefs.env)

    assert "from the future" in done.stdout
    assert "format '2'" in done.stderr and "Upgrade" in done.stderr
