import asyncio
import threading

import pytest

from perago_runtime.backends.lakefs.store import LakeFSStore
from perago_runtime.settings import Settings
from perago_runtime.threads import SideLoop


def no_thread(_):
    raise RuntimeError("can't start new thread")


def test_a_side_loop_works_after_its_thread_could_not_start(monkeypatch):
    with SideLoop() as loop:
        with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="new thread"):
            patch.setattr(threading.Thread, "start", no_thread)
            loop.call(None)

        assert loop.call(asyncio.sleep(0, "done")) == "done"
    assert not loop.is_open


async def test_a_store_that_has_moved_no_bytes_closes_without_a_thread(monkeypatch):
    """As it must at exit, on Python 3.12."""
    keys = {"LAKECTL_CREDENTIALS_ACCESS_KEY_ID": "a", "LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY": "b"}
    started = []
    monkeypatch.setattr(threading.Thread, "start", lambda thread: no_thread(started.append(thread)))

    await LakeFSStore("http://127.0.0.1:1", Settings.model_validate(keys)).close()

    monkeypatch.undo()
    assert started == []
