"""The settings of a whole process that one call can change, and that the next must not inherit.

What importing a module sets is meant to stay, also where a function imports it. What a call sets is put
back. Where that cannot be done, or might be relied on not to happen, the process is not used again.
"""

from __future__ import annotations

import asyncio
import builtins
import gc
import importlib
import json
import locale
import logging
import operator
import os
import random
import resource
import signal
import socket
import ssl
import sys
import tempfile
import threading
import time
import warnings
from _thread import get_ident
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from perago_runtime.execution.inside.library_state import LIBRARIES, Seeds

_TIMERS = (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF)
_SIGNALS = [each for each in signal.Signals if each not in (signal.SIGKILL, signal.SIGSTOP)]
_LIMITS = sorted({getattr(resource, name) for name in dir(resource) if name.startswith("RLIMIT_")})
_SPARE_DESCRIPTORS = 8


class Habit(NamedTuple):
    read: Callable[[], Any]
    put_back: Callable[[Any], object] | None = None


def _attributes(owner: object, *names: str) -> Habit:
    return Habit(lambda: {name: getattr(owner, name, None) for name in names}, vars(owner).update)


def _functions(module: object) -> Habit:
    """For patches that were never taken off."""
    names = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
    read = operator.itemgetter(*names)
    return Habit(lambda: read(vars(module)), lambda old: vars(module).update(zip(names, old, strict=True)))


def _items(items: Callable[[], Any]) -> Habit:
    return Habit(lambda: list(items()), lambda old: items().__setitem__(slice(None), old))


def _each(keys: list[Any], read: Callable[[Any], Any], write: Callable[[Any, Any], object]) -> Habit:
    return Habit(
        lambda: {key: read(key) for key in keys},
        lambda old: [write(key, value) for key, value in old.items() if read(key) != value],
    )


def _umask() -> int:
    os.umask(mask := os.umask(0o077))
    return mask


def _put_back_filters(filters: list[Any]) -> None:
    warnings.resetwarnings()  # This also makes the module forget what it has decided under the others.
    warnings.filters[:] = filters  # type: ignore[index]


_VITAL = {
    "the recursion limit": Habit(sys.getrecursionlimit, sys.setrecursionlimit),
    "resource limits": _each(_LIMITS, resource.getrlimit, resource.setrlimit),
    "builtins": _functions(builtins),
    "json": _functions(json),
    "tracing": Habit(sys.gettrace, sys.settrace),
    "profiling": Habit(sys.getprofile, sys.setprofile),
    "warning filters": Habit(lambda: list(warnings.filters), _put_back_filters),
    "the limit on digits": Habit(sys.get_int_max_str_digits, sys.set_int_max_str_digits),
}
"""Put back as soon as the function ends, since our own code could stumble over them."""

_OTHERS = {
    "the working directory": Habit(os.getcwd, os.chdir),
    "the umask": Habit(_umask, os.umask),
    "signal handlers": _each(_SIGNALS, signal.getsignal, signal.signal),
    "blocked signals": Habit(
        lambda: signal.pthread_sigmask(signal.SIG_BLOCK, ()),
        lambda old: signal.pthread_sigmask(signal.SIG_SETMASK, old),
    ),
    "the standard streams": _attributes(sys, "stdin", "stdout", "stderr"),
    "a standard stream": Habit(lambda: [(s.closed, s.encoding) for s in (sys.stdin, sys.stdout, sys.stderr)]),
    "sys.excepthook": _attributes(sys, "excepthook", "unraisablehook", "tracebacklimit"),
    "threading.excepthook": _attributes(threading, "excepthook"),
    "the check of certificates": _attributes(ssl, "_create_default_https_context"),
    "sys.argv": _items(lambda: sys.argv),
    "sys.path": _items(lambda: sys.path),
    "the locale": Habit(
        lambda: locale.setlocale(locale.LC_ALL), lambda old: locale.setlocale(locale.LC_ALL, old)
    ),
    "the sockets' timeout": Habit(socket.getdefaulttimeout, socket.setdefaulttimeout),
    "the temporary folder": Habit(tempfile.gettempdir, lambda old: setattr(tempfile, "tempdir", old)),
    "garbage collection": Habit(gc.isenabled, lambda was: gc.enable() if was else gc.disable()),
    "logging.disable": Habit(lambda: logging.root.manager.disable, logging.disable),
    "the kind of event loop": Habit(lambda: type(getattr(asyncio.events, "_event_loop_policy", None))),
    # Code that sets a variable only the first time would miss it the second, so this is not put back.
    "os.environ": Habit(lambda: dict(getattr(os.environ, "_data", os.environ))),
    **{f"a function of {each.__name__}": Habit(_functions(each).read) for each in (os, socket, time)},
    "the user or priority": Habit(lambda: (os.geteuid(), os.getegid(), os.nice(0), os.getpgrp())),
    "the processors": Habit(lambda: getattr(os, "sched_getaffinity", int)(0)),
}
_HABITS = _VITAL | _OTHERS


class Habits:
    """Made once the tasks are imported. `unseeded` is the state that `random` had before that."""

    def __init__(self, unseeded: object) -> None:
        self._usual = _read(_HABITS)
        self._libraries: dict[str, Any] = {}
        self._seeds = Seeds(is_touched=random.getstate() != unseeded)
        self._streams = {number: os.dup(number) for number in (0, 1, 2)}
        self._identities = {number: _identity(number) for number in self._streams}
        self._meet_libraries()
        self._keep_what_imports_set()

    @contextmanager
    def around_function(self) -> Iterator[None]:
        """Leaves our own code able to finish the call, whatever the function has set or used up."""
        spares: list[int] = []
        with suppress(OSError):
            spares.extend(os.dup(self._streams[0]) for _ in range(_SPARE_DESCRIPTORS))
        was_ticking = [timer for timer in _TIMERS if signal.getitimer(timer)[0]]
        try:
            yield
        finally:
            sys.setrecursionlimit(self._usual["the recursion limit"])  # First, and with no further frame.
            for timer in set(_TIMERS).difference(was_ticking):
                signal.setitimer(timer, 0)
            for spare in spares:
                if _identity(spare) == self._identities[0]:
                    os.close(spare)
            self._put_back(_VITAL)

    def put_back(self) -> list[str]:
        """Returns what is still not as it was."""
        changed = []
        for number, copy in self._streams.items():
            if _identity(copy) != self._identities[number]:
                changed.append("the open descriptors")
            elif _identity(number) != self._identities[number]:
                os.dup2(copy, number)
        with suppress(OSError):
            if 2 * len(os.listdir("/dev/fd")) > resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 0:
                changed.append("the open descriptors")
        self._seeds.put_back()
        return [*changed[:1], *self._put_back(_HABITS)]

    def library_changes(self) -> Iterator[tuple[str, bool]]:
        """What differs in the libraries that are loaded, and whether it is data that was left there."""
        for words, (module, read, is_data) in LIBRARIES.items():
            if module in sys.modules and (now := _tried(read, sys.modules[module])) != self._libraries.get(
                words, None if is_data else now
            ):
                yield words, is_data

    def _put_back(self, habits: Mapping[str, Habit]) -> list[str]:
        changed = []
        for name, habit in habits.items():
            if _tried(habit.read) != self._usual[name]:
                if habit.put_back:
                    _tried(habit.put_back, self._usual[name])
                if _tried(habit.read) != self._usual[name]:
                    changed.append(name)
        return changed

    def _meet_libraries(self) -> None:
        for words, (module, read, _) in LIBRARIES.items():
            if module in sys.modules and words not in self._libraries:
                self._libraries[words] = _tried(read, sys.modules[module])
        self._seeds.meet()

    def _keep_what_imports_set(self) -> None:
        """Python tells nobody when an import has ended, so the function that all of them go through does."""
        machinery: Any = getattr(importlib, "_bootstrap")  # noqa: B009
        load, main, depth = machinery._find_and_load, get_ident(), 0

        def watched(name: str, *args: object) -> object:
            nonlocal depth
            if depth or get_ident() != main or name in sys.modules:
                return load(name, *args)
            depth += 1
            before = _read(_HABITS)
            try:
                module = load(name, *args)
                after = _read(_HABITS)
                self._usual |= {key: after[key] for key in after if before[key] == self._usual[key]}
                self._meet_libraries()
                return module
            finally:
                depth -= 1

        machinery._find_and_load = watched


def _read(habits: Mapping[str, Habit]) -> dict[str, Any]:
    return {name: _tried(habit.read) for name, habit in habits.items()}


def _tried(action: Callable[..., Any], *args: object) -> Any:
    try:
        return action(*args)
    except Exception as error:
        return type(error)


def _identity(descriptor: int) -> tuple[int, int] | None:
    try:
        found = os.fstat(descriptor)
    except OSError:
        return None
    return found.st_dev, found.st_ino
