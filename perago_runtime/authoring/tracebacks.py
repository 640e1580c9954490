"""Tracebacks for task authors: their frames, without ours."""

from __future__ import annotations

import asyncio
import concurrent.futures
import importlib
import os
import traceback

_MACHINERY = (asyncio, concurrent.futures, importlib)
_HIDDEN = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    *(os.path.dirname(module.__file__ or "?") + os.sep for module in _MACHINERY),
    "<frozen importlib",
)


def user_traceback(exc: BaseException) -> str:
    """The formatted traceback of `exc`, its causes and its group, without the runtime's own frames."""
    report = traceback.TracebackException.from_exception(exc)
    pending = [report]
    while pending:
        part = pending.pop()
        part.stack[:] = [frame for frame in part.stack if not frame.filename.startswith(_HIDDEN)]
        pending.extend(linked for linked in (part.__cause__, part.__context__) if linked is not None)
        pending.extend(part.exceptions or ())
    return "".join(report.format())
