"""An attempt's life, and the worker's, as log events. `docs/reference/telemetry.md` lists them."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from logging import DEBUG, ERROR, INFO, WARNING
from typing import Any, cast

from perago_runtime.errors import PeragoError, StaleAttempt
from perago_runtime.execution.call import FunctionFailed
from perago_runtime.ports.directions import KEY
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.wire import MAX_REASON
from perago_runtime.protocol.permission.budget import ShuttingDown
from perago_runtime.telemetry.log_format import current_style, logger
from perago_runtime.text import printable
from perago_runtime.wording import counted

Fields = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Kind:
    level: int
    words: str | Callable[[Fields], str]
    """A template over the event's fields, or a function of them."""
    routine: bool = False
    """Worth a line in a worker's log, but only noise to somebody who runs one command."""
    quiet: float = 0.0
    """Seconds for which the same words are not logged again."""


def progress_words(done: float, total: float | None, text: str) -> str:
    count = f"{done:,.15g}" + ("" if total is None else f" of {total:,.15g}")
    return f"progress {count}" + (text and f": {text}")


def _files(count: int, size: float) -> str:
    unit = min(int(math.log(max(size, 1), 1024)), 4)
    amount = f"{size / 1024**unit:.1f} {' KMGT'[unit]}iB" if unit else f"{size:.0f} B"
    return f"{counted(count, 'file')} ({amount})"


def _downloaded(fields: Fields) -> str:
    fetched = f"downloaded {_files(fields['files'], fields['bytes'])}"
    if not fields["cached_files"]:
        return fetched if fields["files"] else "nothing to download"
    cached = f"had {_files(fields['cached_files'], fields['cached_bytes'])} in the cache"
    return f"{fetched}, and {cached}" if fields["files"] else cached


def _changed(fields: Fields) -> str:
    parts = [f"wrote {_files(fields['files'], fields['bytes'])}"] if fields["files"] else []
    parts += [f"deleted {fields['deleted']:,} of its files"] if fields["deleted"] else []
    return " and ".join(parts) or "changed nothing"


def _published(fields: Fields) -> str:
    earlier = fields.get("supersedes")
    return f"published {fields['commit'][:8]}" + (f", superseding {earlier[:8]}" if earlier else "")


def _started(fields: Fields) -> str:
    return (f"retry {fields['retry']} started" if fields["retry"] else "started") + (
        f" in run {fields['workflow_id']}"
    )


EVENTS = {
    "started": Kind(INFO, _started, routine=True),
    "downloaded": Kind(INFO, _downloaded),
    "empty_input": Kind(INFO, "the folder is empty: {location} has nothing under {prefix}"),
    "progress": Kind(INFO, lambda fields: progress_words(fields["done"], fields["total"], fields["text"])),
    "returned": Kind(INFO, "the function returned after {seconds:.2f} s", routine=True),
    "changed": Kind(INFO, _changed),
    "staged": Kind(INFO, "staged in {seconds:.2f} s", routine=True),
    "published": Kind(INFO, _published),
    "reused": Kind(INFO, "an earlier attempt published {commit:.8}, which is reused"),
    "up_to_date": Kind(INFO, "up to date, so the function is not called"),
    "out_of_date": Kind(INFO, "running: {why}"),
    "replacing": Kind(
        WARNING, "this first run replaces {count:,} files that it did not make, such as {paths}"
    ),
    "record_damaged": Kind(
        WARNING,
        "{count:,} records are damaged, such as {first}. Their work is done again, and none is removed.",
    ),
    "planned": Kind(INFO, "{step}: {run:,} to run, {kept:,} up to date, {remove:,} to remove"),
    "no_parts": Kind(WARNING, "{step}: {pattern} matches nothing"),
    "part_failed": Kind(
        WARNING, lambda f: f"the part {f['part']} failed{', and is tried again' * f['again']}. {f['cause']}"
    ),
    "parts_skipped": Kind(WARNING, "{step}: going on, though {cause}"),
    "mapped": Kind(
        INFO, "{step}: {ran:,} ran, {kept:,} kept, {removed:,} removed, {failed:,} failed", routine=True
    ),
    "watch_started": Kind(INFO, "{location} has changed at {commit}, so run {run} was started"),
    "watch_failed": Kind(WARNING, "the watch starts no run just now. {cause}", quiet=300),
    "run_ended": Kind(INFO, "run {run} of {workflow} is {state} after {seconds:.1f} s"),
    "ended": Kind(INFO, "{outcome} after {seconds:.2f} s", routine=True),
    "phase": Kind(DEBUG, "{phase} took {seconds:.3f} s"),
    "merge_refused": Kind(INFO, "the head moved to {head:.8}, so the merge was refused"),
    "merge_unanswered": Kind(WARNING, "the merge got no answer, so we look for it. {cause}"),
    "soft_fence": Kind(WARNING, "publishing with the soft fence. {cause}", quiet=math.inf),
    "branch_left": Kind(WARNING, "the branch {branch} is left for `perago sweep`. {cause}"),
    "heartbeat_failed": Kind(WARNING, "the lease was not renewed. {cause}", quiet=30),
    "unreported": Kind(WARNING, "the outcome was not reported. {cause}"),
    "process_retired": Kind(
        WARNING,
        "the function left {leftovers} behind, so its process was ended, and with it any work that was "
        "still going on. Close or wait for such things before returning, or use @task(fresh_process=True).",
        quiet=600,
    ),
    "ignored": Kind(INFO, "`exclude` ignored {paths}"),
    "process_spent": Kind(INFO, "the process is not used again: {why}", routine=True),
    "output_skipped": Kind(WARNING, "{lines:,} printed lines came too fast, and are left out of the log"),
    "code_changed": Kind(ERROR, "taking no more work. {cause}"),
    "listening": Kind(INFO, "health and metrics are at http://{address}"),
    "ready": Kind(INFO, "ready for {tasks}, {slots} at a time"),
    "draining": Kind(INFO, "{signal}: finishing the attempts under way. Send it again to stop at once."),
    "stopping": Kind(WARNING, "{signal} again: stopping at once"),
    "stopped": Kind(INFO, "stopped"),
    "setting_ignored": Kind(WARNING, "{cause}"),
    "timeouts_differ": Kind(
        WARNING, "Conductor has {differences}. Conductor's apply. Run `perago register` to use the code's."
    ),
    "poll_failed": Kind(WARNING, "polling failed. {cause}", quiet=60),
    "poll_recovered": Kind(INFO, "polling works again", quiet=10),
    "breaker_opened": Kind(WARNING, "taking no tasks with a folder until lakeFS is back. {cause}"),
    "breaker_closed": Kind(INFO, "lakeFS answers, so tasks with a folder are taken again"),
    "process_lost": Kind(WARNING, "an idle task process ended with status {status}"),
    "process_failed": Kind(ERROR, "a task process cannot start; next try in {retry_seconds:g} s. {cause}"),
    "process_replaced": Kind(INFO, "a task process was replaced"),
    "metric_dropped": Kind(WARNING, "the metric {metric} {cause}", quiet=math.inf),
    "export_failed": Kind(WARNING, "telemetry was not exported, which affects no task. {cause}", quiet=300),
}
_PHASE_ENDS = {"function": "returned", "stage": "staged"}
_OF_EVERY_BATCH = ("downloaded", "changed", "empty_input")
_NOT_LOGGED = ("measured", "span", "last_lines", "rollback_ended", "attention")


class LogObserver(Observer):
    def __init__(self, delivery: Delivery | None = None) -> None:
        task = delivery and delivery.task
        self._earlier_reason = task.reason if task and task.retry else None
        self._looks_again = bool(task and task.name.startswith("perago.") and task.poll_count > 1)
        self._ids: dict[str, object] = {}
        if task:
            self._ids = {"task": task.name, "workflow_id": task.workflow_id, "task_id": task.id}
            self._ids["retry"] = task.retry
            if isinstance(given := if_readable(task.input).get(KEY), dict) and given.get("batch"):
                self._ids |= {"workflow_id": given["batch"].get("run"), "batch": given["batch"].get("number")}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        yield
        seconds = round(time.monotonic() - began, 4)
        if name in _PHASE_ENDS:
            self.event(_PHASE_ENDS[name], seconds=seconds)
        elif name != "attempt" and logger.isEnabledFor(DEBUG):
            self.event("phase", phase=name, seconds=seconds)

    def event(self, name: str, **fields: object) -> None:
        if name in _NOT_LOGGED:
            return
        if name in ("output", "log"):  # An author's own words, which our log level has no say in.
            level, words = cast(int, fields.pop("level", INFO)), str(fields.pop("text"))
            self._log(level, name, words, fields, always=True)
            return
        if "advice" in fields:
            once = ((self._ids.get("task"), name), math.inf)
            self._log(WARNING, name, str(fields.pop("advice")), fields, quiet=once)
            return
        kind = EVENTS.get(name) or Kind(WARNING if "cause" in fields else INFO, "")
        words = _words(kind, {**self._ids, **fields}) or _spelled_out(name, fields)
        level, brief = kind.level, None
        if (
            kind.routine or ("batch" in self._ids and name in _OF_EVERY_BATCH)
        ) and current_style() == "plain":
            level = DEBUG
            if name == "started" and (retry := self._ids.get("retry")):
                level = INFO
                brief = f"retry {retry}" + (f", after {self._earlier_reason}" if self._earlier_reason else "")
        if self._looks_again and (name == "started" or fields.get("outcome") == "released"):
            level = DEBUG  # One of our own tasks that waits, as a watcher does for ever.
        quiet = (words, kind.quiet) if kind.quiet else None
        self._log(level, name, words, fields, quiet=quiet, brief=brief)

    def failure(self, error: BaseException) -> None:
        if not isinstance(error, PeragoError):
            self._log(ERROR, "failed", "unexpected error", {"code": PeragoError.code}, error=error)
            return
        fields = {"code": error.code, "reason": error.reason}
        if isinstance(error, StaleAttempt | ShuttingDown):
            name = "stale" if isinstance(error, StaleAttempt) else "interrupted"
            self._log(WARNING, name, error.describe(), fields)
            return
        if isinstance(error, FunctionFailed) and error.traceback:
            fields["traceback"] = error.traceback
        # A command ends by printing the run's reason, which is this one unless it had to be cut.
        brief = f"failed with {error.code}" if len(error.describe()) <= MAX_REASON else None
        self._log(ERROR, "failed", error.describe(), fields, brief=brief)

    def _log(
        self,
        level: int,
        name: str,
        words: str,
        fields: Fields,
        *,
        error: BaseException | None = None,
        always: bool = False,
        **hints: object,
    ) -> None:
        if not (always or logger.isEnabledFor(level)):
            return
        fields = {**self._ids, **fields}
        if traceparent := self.traceparent():
            fields["trace_id"] = traceparent.split("-")[1]
        # The message is whole by itself, for a program that has log handlers of its own.
        message = ": ".join(filter(None, [fields.get("task"), words]))
        message = printable(f"{message}\n{fields.get('traceback') or ''}".rstrip(), keep="\n\t")
        details = {"event": name, "words": words, "fields": fields, **hints}
        raised = (type(error), error, error.__traceback__) if error else None
        logger.handle(
            logger.makeRecord(logger.name, level, "", 0, "%s", (message,), raised, extra={"perago": details})
        )


class CommandObserver(LogObserver):
    """For a command that publishes by itself, and says so in its own words."""

    def event(self, name: str, **fields: object) -> None:
        if name != "published":
            super().event(name, **fields)


def _words(kind: Kind, fields: Fields) -> str:
    try:
        return kind.words(fields) if callable(kind.words) else kind.words.format_map(fields)
    except (LookupError, TypeError, ValueError):  # An observer must not raise.
        return ""


def _spelled_out(name: str, fields: Fields) -> str:
    details = "".join(f" {key}={value}" for key, value in fields.items() if value is not None)
    return name.replace("_", " ") + details
