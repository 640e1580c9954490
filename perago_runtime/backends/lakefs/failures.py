"""lakeFS's statuses as our errors. This is the one place that knows what they mean."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from perago_runtime.authoring.places.area import ACTIONS
from perago_runtime.backends.network import ServerError, Throttled, unreachable
from perago_runtime.errors import NotFound, PeragoError, Rejected, Unauthorized, Unavailable
from perago_runtime.ports.hook import STALE_HEAD
from perago_runtime.ports.private_branches import PREFIX
from perago_runtime.ports.store import MergeBusy, MergeRefused, StaleHead
from perago_runtime.text import public_url

_HOOK_IS_DOWN = re.compile(r'status code: (5\d\d|408|429)|(Post|Get) "http')
"""A webhook that gave no verdict. The second is how Go begins any error of the network."""
_NOISE = re.compile(
    r", run id '\w+'|\d+ errors? occurred: \* |hook run id '\w+' failed on |action failed: "
    r'|runtime error: \[string "lua"\]:\d+: | stack traceback:.*?(?= \* |$)'
    r'|(?<=\S)\?[^\s"]+'  # A webhook's query can hold a secret.
)
"""What would crowd a hook's own words out of a reason."""
_BAD_ACTION = re.compile(r"parsing file|already loaded|syntax error in pattern|loading file \S+/:")


class Refusal(Rejected):
    """A 4xx that the caller may know more about."""

    def __init__(self, reason: str, status: int, message: str, *, terminal: bool = False) -> None:
        super().__init__(reason, terminal=terminal)
        self.status = status
        self.message = message


class Gone(NotFound):
    """An object is listed, and its bytes are no longer there."""

    def __init__(self, subject: str) -> None:
        super().__init__(
            f"The bytes of {subject} are gone from the object store: garbage collection removed them, or "
            "their imported source was deleted. Start from a newer commit, or write that file again."
        )


@dataclass(frozen=True, slots=True)
class Failures:
    url: str

    def no_answer(self, cause: str) -> Unavailable:
        return unreachable("lakeFS", self.url, "LAKECTL_SERVER_ENDPOINT_URL", cause)

    def of(self, status: int, body: str | bytes | None, subject: str, retry_after: str | None) -> PeragoError:
        """`subject` is what was asked for, such as "branch 'main' of sales"."""
        message = _message(body)
        if status == 401:
            return Unauthorized(
                f"lakeFS at {public_url(self.url)} refused our keys, or they may not use {subject}. Check "
                "LAKECTL_CREDENTIALS_ACCESS_KEY_ID and LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY."
            )
        if status in (429, 503):
            return Throttled(self.no_answer(f"HTTP {status}").reason, retry_after, status)
        if message and (rule := _rule(status, message)):
            reason = f"lakeFS said: {message}. {rule} The request was for {subject}."
            return Refusal(reason, status, message, terminal=True)
        if status == 410 and "in deletion" not in (message or ""):
            return Gone(subject)
        if status >= 500 or status < 400 or status in (408, 499) or (status == 404 and message is None):
            failure = self.no_answer(f"HTTP {status}" + (f": {message}" if message else ""))
            return ServerError(failure.reason) if status in (500, 501) else failure
        if status in (404, 410):
            return NotFound(f"lakeFS cannot find {subject} ({message}). Check the name, or create it first.")
        message = message or "no reason given"
        return Refusal(f"lakeFS refused a request for {subject} (HTTP {status}): {message}", status, message)


class StorageFailure(Unavailable):
    """The object store behind lakeFS did not serve a presigned URL."""


class StorageBusy(StorageFailure, Throttled):
    pass


class StorageFailures(Failures):
    """`url` is presigned. Only its host is ever shown, and of a reply, which may quote it, only the code."""

    def no_answer(self, cause: str) -> Unavailable:
        host = urlsplit(self.url).netloc.rpartition("@")[2]
        return StorageFailure(
            f"lakeFS's object store at {host} gave no usable answer ({cause}). "
            "If workers cannot reach it, set PERAGO_PRESIGN=never."
        )

    def of(self, status: int, body: str | bytes | None, subject: str, retry_after: str | None) -> PeragoError:
        code = re.search(rb"<Code>([A-Za-z]{1,40})</Code>", body) if isinstance(body, bytes) else None
        # Even a refusal is worth more tries, with a new URL: each store has its own way to say "expired".
        failure = self.no_answer(f"HTTP {status}{' ' + code[1].decode() if code else ''}, for {subject}")
        return StorageBusy(failure.reason, retry_after) if status in (429, 503) else failure


def merge_failure(error: Refusal | Throttled, target: str) -> PeragoError:
    if error.status in (423, 429):  # lakeFS before 1.64.1 says 423 for 429.
        return MergeBusy(f"lakeFS is too busy to merge into {target}.")
    if isinstance(error, Throttled):  # After a 503 the merge may have been stored all the same.
        return error
    if error.status == 412 and STALE_HEAD in error.message:
        return StaleHead(f"The head of {target} is not the one that this merge was made for.")
    if error.status == 412:
        way_out = "A pre-merge hook in _lakefs_actions/ said no: see the repository's Actions tab."
    elif error.terminal:  # A rule that no other merge would get past.
        return MergeRefused(f"{error.reason} Nothing was published.", terminal=True)
    elif "uncommitted" in error.message:
        way_out = f"Commit or reset the uncommitted changes on {target}. `perago prepare` prevents new ones."
    else:
        way_out = "Check the branch in lakeFS."
    return MergeRefused(
        f"lakeFS refused the merge into {target}: {error.message}. Nothing was published. {way_out}"
    )


def _rule(status: int, message: str) -> str | None:
    """If a rule of the repository refuses, and would do so again, the way out."""
    if status == 403 and "read-only repository" in message:
        return "Only tasks with read_only=True can use a read-only repository."
    if status == 403 and "protected branch" in message:
        return (
            f"Work is staged on private branches named {PREFIX}*, which no protection rule may cover. "
            "Name the branches to protect, as in {main,release-*}."
        )
    if "hook aborted" not in message or _HOOK_IS_DOWN.search(message):
        return None
    if status == 412:
        return (
            f"Work is staged on private branches named {PREFIX}*: "
            f"let those pass, or list the branches that this action in {ACTIONS} is for."
        )
    return f"lakeFS cannot load the actions in {ACTIONS}. Mend them." if _BAD_ACTION.search(message) else None


def _message(body: str | bytes | None) -> str | None:
    """None if it was not lakeFS that answered."""
    try:
        message = " ".join(str(json.loads(body or "").get("message", "conflict")).split())
    except (ValueError, AttributeError):
        return None
    # Several hooks can fail in one merge, and ours must be found wherever it stands among them.
    if STALE_HEAD in message:
        return STALE_HEAD
    return _NOISE.sub("", message)[:400]
