"""Telling a pool that waits for work from a thread or a subprocess that is doing some."""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType

from perago_runtime.execution.keeper import children_of

_POOLS = (
    "concurrent.futures.",
    "multiprocessing.",
    "joblib.externals.loky.",
    "loky.",
    "anyio.",
    "fsspec.asyn",
)
_WAITING = ("threading", "queue", "selectors", "asyncio.base_events", *_POOLS)
# Started on first use, kept for good, and never given work by the function.
_SERVANTS = ("tqdm.", "opentelemetry.", "perago_runtime.")
_HELPERS = (
    ("multiprocessing.resource_tracker", "_resource_tracker", "_pid"),
    ("joblib.externals.loky.backend.resource_tracker", "_resource_tracker", "_pid"),
    ("loky.backend.resource_tracker", "_resource_tracker", "_pid"),
    ("multiprocessing.forkserver", "_forkserver", "_forkserver_pid"),
)


def working_threads() -> set[threading.Thread]:
    """All but the main one, this one, and those that cannot be doing a function's work."""
    others = set(threading.enumerate()) - {threading.main_thread(), threading.current_thread()}
    return {thread for thread in others if not _is_servant(thread) and not _is_idle(thread)}


def idle_subprocesses() -> set[int]:
    """The workers of pools that have no work, and the helpers that pools keep for good."""
    idle = {
        worker.pid
        for thread in threading.enumerate()
        if _is_idle(thread)
        for worker in _state(thread).get("workers", ())
    }
    helpers = (getattr(getattr(sys.modules.get(m), name, None), field, None) for m, name, field in _HELPERS)
    return idle | {pid for pid in helpers if pid and children_of(pid) <= idle}


def _is_servant(thread: threading.Thread) -> bool:
    if isinstance(thread, threading._DummyThread):  # A native library's, which once called into Python.
        return True
    origin = getattr(thread, "_target", None) or type(thread)
    return str(getattr(origin, "__module__", "")).startswith(_SERVANTS)


def _is_idle(thread: threading.Thread) -> bool:
    """All of its stack is a pool's own waiting, and its pool owes nobody a result."""
    places = [(str(frame.f_globals.get("__name__")), frame.f_code.co_name) for frame in _frames(thread)]
    return (
        any(module.startswith((*_POOLS, "asyncio.base_events")) for module, _ in places)
        and all(module.startswith(_WAITING) for module, _ in places)
        # A function that is written in C adds no frame to these.
        and ("concurrent.futures.thread", "run") not in places
        and not _state(thread).get("owed")
    )


def _state(thread: threading.Thread) -> dict[str, list]:  # type: ignore[type-arg]
    """For a thread that manages a pool: the work that is owed, and the workers."""
    if hasattr(thread, "pending_work_items"):  # An executor of concurrent.futures, or of joblib.
        workers = dict(getattr(thread, "processes", None) or {})
        return {"owed": list(thread.pending_work_items or ()), "workers": list(workers.values())}
    for frame in _frames(thread):
        if frame.f_code.co_name == "_handle_workers" and "cache" in (names := frame.f_locals):
            return {"owed": list(names["cache"]), "workers": [w for w in names["pool"] if hasattr(w, "pid")]}
    return {}


def _frames(thread: threading.Thread) -> Iterator[FrameType]:
    if top := sys._current_frames().get(thread.ident or 0):
        yield from (frame for frame, _ in traceback.walk_stack(top))
