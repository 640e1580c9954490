"""lakeFS's statuses as our errors. This is the one place that knows what they mean."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from perago_runtime.backends.network import Throttled, unreachable
from perago_runtime.errors import NotFound, PeragoError, Rejected, Unauthorized, Unavailable
from perago_runtime.protocol.hook import STALE_HEAD
from perago_runtime.protocol.store import MergeBusy, MergeRefused, StaleHead
from perago_runtime.text import public_url


class Refusal(Rejected):
    """A 4xx that the caller may know more about."""

    def __init__(self, reason: str, status: int, message: str) -> None:
        super().__init__(reason)
        self.status = status
        self.message = message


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
            return Busy(self.no_answer(f"HTTP {status}").reason, retry_after, status)
        if status >= 500 or status < 400 or status in (408, 499) or (status == 404 and message is None):
            return self.no_answer(f"HTTP {status}" + (f": {message}" if message else ""))
        if status == 404:
            return NotFound(f"lakeFS cannot find {subject} ({message}). Check the name, or create it first.")
        message = message or "no reason given"
        return Refusal(f"lakeFS refused a request for {subject} (HTTP {status}): {message}", status, message)


class Busy(Throttled):
    def __init__(self, reason: str, retry_after: str | None, status: int) -> None:
        super().__init__(reason, retry_after)
        self.status = status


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


def merge_failure(error: Refusal | Busy, target: str) -> PeragoError:
    if isinstance(error, Busy):  # After a 503 the merge may have been stored all the same.
        return MergeBusy(f"lakeFS is too busy to merge into {target}.") if error.status == 429 else error
    if error.status == 412 and STALE_HEAD in error.message:
        return StaleHead(f"The head of {target} is not the one that this merge was made for.")
    if error.status == 423:  # What lakeFS before 1.64.1 says for 429.
        return MergeBusy(f"lakeFS is too busy to merge into {target}.")
    if error.status == 412:
        way_out = "A pre-merge hook in _lakefs_actions/ said no: see the repository's Actions tab."
    elif "uncommitted" in error.message:
        way_out = f"Commit or reset the uncommitted changes on {target}. `perago prepare` prevents new ones."
    else:
        way_out = "Check the branch in lakeFS."
    return MergeRefused(
        f"lakeFS refused the merge into {target}: {error.message}. Nothing was published. {way_out}"
    )


def _message(body: str | bytes | None) -> str | None:
    """None if it was not lakeFS that answered."""
    try:
        message = " ".join(str(json.loads(body or "").get("message", "conflict")).split())
    except (ValueError, AttributeError):
        return None
    # Several hooks can fail in one merge, and ours must be found wherever it stands among them.
    return STALE_HEAD if STALE_HEAD in message else message[:300]
