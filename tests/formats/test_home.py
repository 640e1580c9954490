"""`home-1` is a `PERAGO_HOME` in format 1, with its databases as SQL. It is never edited."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from perago_runtime import history, transaction

SAMPLE = Path(__file__).with_name("home-1")


@pytest.fixture
def home():
    home = Path(os.environ["PERAGO_HOME"])
    shutil.copytree(SAMPLE / "objects", home / "objects")
    for name in ("store", "runs"):
        with closing(sqlite3.connect(home / f"{name}.db")) as database:
            database.executescript((SAMPLE / f"{name}.sql").read_text(encoding="utf-8"))
    return home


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


@pytest.mark.parametrize("name", ["store.db", "runs.db"])
def test_a_newer_format_is_refused_and_left_as_it_is(home, perago, name):
    with closing(sqlite3.connect(home / name)) as database:
        database.execute("PRAGMA user_version = 99")
    before = (home / name).read_bytes()

    done = perago("log", "local/main")

    assert done.returncode == 2 and "format 99" in done.stderr and "Upgrade" in done.stderr
    assert (home / name).read_bytes() == before
