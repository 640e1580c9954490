"""The embedded store under real processes, and real SIGKILL."""

import os
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from perago_runtime import PeragoError, history, transaction
from tests.support import CHECKOUT, eventually

WRITER = """\
import sys
from perago_runtime import PublishFenceError, transaction

for _ in range(int(sys.argv[1])):
    while True:
        try:
            with transaction("local/main") as tx:
                count = len(list(tx.path.glob("entry-*"))) + 1
                (tx.path / f"entry-{count}").write_bytes(b"%d " % count * 20_000)
                (tx.path / "count").write_text(str(count))
            break
        except PublishFenceError:
            pass
    print(tx.ref, flush=True)
"""


def writer(times, output):
    with open(output, "w") as stdout:
        env = {**os.environ, "PYTHONPATH": str(CHECKOUT)}
        return subprocess.Popen([sys.executable, "-c", WRITER, str(times)], stdout=stdout, env=env)


def audit():
    """Each commit added one whole entry, and every commit that a writer was told of is there."""
    commits = [entry.id for entry in history("local/main") if entry.kind == "transaction"]
    told = {line for file in Path().glob("told-*") for line in file.read_text().split()}
    assert told <= set(commits)
    with transaction("local/main") as tx:
        files = {file.name: file.read_bytes() for file in tx.path.iterdir()}
    entries = {f"entry-{n}": b"%d " % n * 20_000 for n in range(1, len(commits) + 1)}
    assert files == entries | {"count": b"%d" % len(commits)}
    return commits


def test_processes_that_create_and_write_a_store_at_once_lose_no_update():
    writers = [writer(5, f"told-{number}") for number in range(4)]

    assert [process.wait(150) for process in writers] == [0] * 4
    assert len(audit()) == 20


def test_the_store_is_whole_after_sigkill_at_random_moments():
    chance = random.Random(4)
    for round in range(8):
        outputs = [Path(f"told-{round}-{number}") for number in range(2)]
        writers = [writer(500, output) for output in outputs]
        try:
            eventually(lambda: any(output.read_text() for output in outputs), 60, interval=0.01)  # noqa: B023
            for process in writers:
                time.sleep(chance.uniform(0, 0.08))
                assert process.poll() is None
                process.kill()
        finally:
            for process in writers:
                process.kill()
                process.wait()
        audit()

    with closing(sqlite3.connect(Path(os.environ["PERAGO_HOME"], "store.db"))) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_a_file_that_was_cut_short_is_never_handed_to_a_task():
    with transaction("local/main") as tx:
        (tx.path / "a").write_text("whole")
    (blob,) = Path(os.environ["PERAGO_HOME"], "objects").iterdir()
    blob.write_text("wh")

    with pytest.raises(PeragoError, match="'a' are missing or cut short"):
        os.environ["PERAGO_WORKSPACE_ROOT"] += "-cold"
        transaction("local/main").__enter__()
