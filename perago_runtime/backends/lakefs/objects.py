"""How an object is described on the wire."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from perago_runtime.ports.store import Entry, Labelled, LocalFile
from perago_runtime.workspace.changes.content_types import UNKNOWN

EXECUTABLE = "perago-executable"
"""The key of the object metadata that carries the executable bit."""

_INTERNAL = "::lakefs::"
"""Such as lakectl's note of a file's time, which an edit makes untrue."""

_TOKEN = r"[\w!#$%&'*+.^`|~-]+"
_MEDIA_TYPE = re.compile(rf'{_TOKEN}(/{_TOKEN})?( *; *{_TOKEN}=({_TOKEN}|"[ !#-\[\]-~]*"))*', re.ASCII)
_HEADER_NAME = re.compile(r"[a-z0-9_.-]+")
_HEADER_VALUE = re.compile(r"[!-~]([ -~]{0,1000}[!-~])?")


def read_entry(row: Mapping[str, Any]) -> Entry:
    facts = row["path"], row.get("size_bytes") or 0, row["checksum"]
    content_type = sys.intern(row.get("content_type") or UNKNOWN)
    modified = row.get("mtime") or 0
    if not (metadata := row.get("metadata")):
        return Entry(*facts, False, content_type, (), modified)
    users = tuple(
        pair for pair in metadata.items() if pair[0] != EXECUTABLE and not pair[0].startswith(_INTERNAL)
    )
    return Entry(*facts, metadata.get(EXECUTABLE) == "true", content_type, users, modified)


@dataclass(frozen=True, slots=True)
class Labels:
    content_type: str
    metadata: Mapping[str, str]

    @classmethod
    def of(cls, file: LocalFile | bytes) -> Labels:
        if isinstance(file, Labelled):
            return cls(file.content_type, dict(file.metadata))
        if isinstance(file, bytes):
            return cls(UNKNOWN, {})
        executable = {EXECUTABLE: "true"} if file.executable else {}
        return cls(file.content_type or UNKNOWN, dict(file.metadata) | executable)

    def json(self) -> dict[str, object]:
        return {"content_type": self.content_type, "user_metadata": self.metadata}

    def headers(self) -> dict[str, str]:
        """lakeFS would fail on a type that it cannot parse, and would unpack a form."""
        usable = _MEDIA_TYPE.fullmatch(self.content_type) and "form-data" not in self.content_type.lower()
        metadata = self.metadata if self.fit_headers else {}
        return {
            "Content-Type": self.content_type if usable else UNKNOWN,
            **{f"X-Lakefs-Meta-{name}": value for name, value in metadata.items()},
        }

    @property
    def fit_headers(self) -> bool:
        """Whether headers can carry the metadata unchanged. lakeFS puts their names in lower case."""
        return all(_HEADER_NAME.fullmatch(k) and _HEADER_VALUE.fullmatch(v) for k, v in self.metadata.items())
