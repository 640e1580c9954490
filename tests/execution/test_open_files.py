"""A file is published whole or not at all, from a task and from a transaction alike."""

# ruff: noqa: SIM115 - these files are left open on purpose

import bz2
import gzip
import io
import logging
import mmap
import os
import sqlite3
import subprocess
import sys
import tarfile
import threading
import zipfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from perago_runtime import PeragoError, history, transaction
from perago_runtime.testing import run_task

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


def in_a_task(work):
    def task(path: Path):
        work(path)

    run = run_task(task)
    return run.reason or run.files


def in_a_transaction(work):
    try:
        with transaction("local/main") as tx:
            work(tx.path)
    except PeragoError as error:
        assert any(tx.path.iterdir()) and len(list(history("local/main"))) == 1
        return error.describe()
    with transaction("local/main") as tx:
        return {file.name: file.read_bytes() for file in tx.path.iterdir()}


@pytest.fixture(params=[in_a_task, in_a_transaction])
def publish(request):
    return request.param


@pytest.fixture
def kept():
    with ExitStack() as stack:
        yield stack


def test_open_files_and_archives_are_finished(publish, kept):
    def work(path):
        kept.enter_context((path / "plain").open("w")).write("abc")
        kept.enter_context(gzip.open(path / "gz", "wt")).write("abc")
        kept.enter_context(bz2.open(path / "bz2", "wb")).write(b"abc")
        kept.enter_context(zipfile.ZipFile(path / "zip", "w")).writestr("a", "abc")
        kept.enter_context(tarfile.open(path / "tgz", "w:gz")).addfile(tarfile.TarInfo("a"))

    files = publish(work)

    assert [files["plain"], gzip.decompress(files["gz"]), bz2.decompress(files["bz2"])] == [b"abc"] * 3
    assert zipfile.ZipFile(io.BytesIO(files["zip"])).read("a") == b"abc"
    with tarfile.open(fileobj=io.BytesIO(files["tgz"])) as archive:
        assert archive.getnames() == ["a"]


def test_a_database_is_published_without_its_journal(publish, kept):
    def work(path):
        with kept.enter_context(closing(sqlite3.connect(path / "db"))) as connection:
            connection.executescript(
                "PRAGMA journal_mode = WAL; CREATE TABLE t (n); INSERT INTO t VALUES (7)"
            )

    ((name, data),) = publish(work).items()

    Path(name).write_bytes(data)
    assert kept.enter_context(closing(sqlite3.connect("db"))).execute("SELECT n FROM t").fetchall() == [(7,)]


@linux
def test_a_mapping_needs_no_finishing(publish, kept):
    def work(path):
        (path / "a").write_text("old")
        with (path / "a").open("r+b") as file:
            kept.enter_context(mmap.mmap(file.fileno(), 0))[:] = b"new"

    assert publish(work) == {"a": b"new"}


def test_a_log_handler_does_not_outlive_the_folder(publish):
    logger = logging.getLogger("test_open_files")

    def work(path):
        logger.addHandler(logging.FileHandler(path / "log"))
        logger.warning("said")

    assert (publish(work), logger.handlers) == ({"log": b"said\n"}, [])


def a_native_library(path, kept):
    kept.callback(os.close, os.open(path / "half", os.O_WRONLY | os.O_CREAT))


def a_thread(path, kept):
    kept.enter_context((path / "half").open("w"))
    threading.Thread(target=(done := threading.Event()).wait).start()
    kept.callback(done.set)


def a_subprocess(path, kept):
    with (path / "half").open("w") as file:
        kept.enter_context(subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=file))


@pytest.mark.parametrize("writer", [a_native_library, a_thread, pytest.param(a_subprocess, marks=linux)])
def test_a_file_that_may_be_incomplete_is_refused_by_name(publish, kept, writer):
    assert publish(lambda path: writer(path, kept)).startswith("file_still_open: 'half'")


def test_a_script_that_changed_into_the_folder_is_moved_back(monkeypatch):
    monkeypatch.delenv("PERAGO_HOME")
    home = Path.cwd()

    with transaction("local/main") as tx:
        os.chdir(tx.path)
        Path("a").touch()

    assert (Path.cwd(), next(history("local/main")).id) == (home, tx.ref)
