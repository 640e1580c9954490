"""`home-N` is a `PERAGO_HOME` whose store has format N, with its databases as SQL. None is ever edited."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from perago_runtime import PeragoError, history, transaction
from perago_runtime.backends.embedded.store import EmbeddedStore


@pytest.fixture(params=["home-1", "home-2"])
def home(request):
    home, sample = Path(os.environ["PERAGO_HOME"]), Path(__file__).with_name(request.param)
    shutil.copytree(sample / "objects", home / "objects")
    for name in ("store", "runs"):
        with closing(sqlite3.connect(home / f"{name}.db")) as database:
            database.executescript((sample / f"{name}.sql").read_text(encoding="utf-8"))
    return home


async def listing(home, ref):
    store = EmbeddedStore(home)
    try:
        repository = store.repository("local")
        return {entry.key: entry async for entry in repository.entries((await repository.resolve(ref)).id)}
    finally:
        await store.close()


def test_its_history_files_and_runs_open_whole_and_it_takes_new_commits(home, perago):
    undo, undone, first, _ = history("local/main")
    assert [(each.kind, each.state) for each in (undo, undone, first)] == [
        ("undo", "published"),
        ("publish", "undone"),
        ("transaction", "published"),
    ]

    perago("checkout", "local/main", "old", "--ref", undone.id)
    assert (Path("old/notes/draft").read_text(), Path("old/é/empty").read_text()) == ("undone\n", "")
    assert os.access("old/run.sh", os.X_OK)

    run = perago("status", undone.workflow_id, "--json").json
    assert (run["state"], run["steps"]["write"]["state"]) == ("rolled_back", "rolled_back")

    with transaction("local/main") as tx:
        (tx.path / "new").touch()
    assert next(history("local/main")).parent == undo.id


async def test_each_object_has_the_time_of_the_commit_that_brought_it(home):
    times = {key: entry.modified for key, entry in (await listing(home, "beda762f")).items()}

    assert times == {"notes/draft": 1797641068, "run.sh": 1797641067, "é/empty": 1797641067}


@pytest.mark.parametrize("home", ["home-2"], indirect=True)
async def test_format_2_holds_metadata_and_trees_of_several_nodes(home):
    entries = await listing(home, "wide")

    assert len(entries) == 42
    assert (entries["p/39"].content_type, entries["p/39"].metadata) == ("text/csv", (("owner", "Zoë"),))


@pytest.mark.parametrize("home", ["home-1"], indirect=True)
async def test_what_format_1_had_staged_can_still_be_committed(home):
    empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
    with closing(sqlite3.connect(home / "store.db")) as database, database:
        rows = [("new", f'[0, "{empty}", false, null]'), ("run.sh", None)]
        database.executemany("INSERT INTO staged VALUES ('local', 'main', ?, ?)", rows)
    store = EmbeddedStore(home)

    await store.repository("local").commit("main", "Left over")

    await store.close()
    assert list(await listing(home, "main")) == ["new", "é/empty"]


@pytest.mark.parametrize("home", ["home-1"], indirect=True)
async def test_a_migration_that_fails_half_way_changes_nothing(home):
    with closing(sqlite3.connect(home / "store.db")) as database:
        with database:
            database.execute("DELETE FROM trees WHERE id LIKE 'c5a14d9f%'")
        before = list(database.iterdump())

        with pytest.raises(PeragoError, match="is damaged"):
            await listing(home, "main")

        assert list(database.iterdump()) == before
        assert database.execute("PRAGMA user_version").fetchone() == (1,)


@pytest.mark.parametrize("name", ["store.db", "runs.db"])
def test_a_newer_format_is_refused_and_left_as_it_is(home, perago, name):
    with closing(sqlite3.connect(home / name)) as database:
        database.execute("PRAGMA user_version = 99")
    before = (home / name).read_bytes()

    done = perago("log", "local/main")

    assert done.returncode == 2 and "format 99" in done.stderr and "Upgrade" in done.stderr
    assert (home / name).read_bytes() == before
