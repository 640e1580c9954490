"""The list of a folder's files that are known to hold an object's bytes.

It is JSON lines: a header, then the rows in batches, since parsing one long line would hold the GIL.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from perago_runtime.workspace.disk import Opened, Status
from perago_runtime.workspace.paths.mentions import Mentions

FORMAT = 1
NAME = "manifest"

_BATCH = 1000


class Record(NamedTuple):
    checksum: str
    """The store's, for the object."""
    digest: str
    """Ours, for its bytes."""
    status: Status
    """Of the file, while it held them."""
    mentions: Mentions | None = None
    """The attempts' folders that its bytes name. They are in the header, which may lack them."""


def write_manifest(folder: str, prefix: str, records: Mapping[str, Record]) -> None:
    rows = ((path, record.checksum, record.digest, *record.status) for path, record in records.items())
    with open(f"{folder}/{NAME}.new", "w", encoding="ascii") as file:
        mentions = {path: record.mentions for path, record in records.items() if record.mentions}
        file.write(json.dumps({"format": FORMAT, "prefix": prefix, "mentions": mentions}) + "\n")
        while batch := list(islice(rows, _BATCH)):
            file.write(json.dumps(batch, separators=(",", ":")) + "\n")
    os.replace(file.name, f"{folder}/{NAME}")


def read_manifest(folder: int, prefix: str) -> Iterator[tuple[str, str, Record]]:
    """Each file under a key prefix: its key, its path in the manifest's folder, and its record.

    A manifest that is damaged, or of another format, lists nothing more. That costs only a download.
    """
    with (
        suppress(OSError, ValueError, TypeError, KeyError),
        Opened(NAME, at=folder) as descriptor,
        open(descriptor, "rb", closefd=False) as file,
    ):
        header = json.loads(file.readline())
        theirs, mentions = str(header["prefix"]), dict(header.get("mentions", {}))
        if header["format"] == FORMAT and (theirs.startswith(prefix) or prefix.startswith(theirs)):
            for line in file:
                for path, checksum, digest, *status in json.loads(line):
                    yield theirs + path, path, Record(checksum, digest, Status(*status), mentions.get(path))
