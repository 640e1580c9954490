"""Text at the edges: reading files however an editor saved them, and showing users' text safely."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from urllib.parse import urlsplit

from perago_runtime.errors import UsageError

PRIVATE = re.compile(r"\.git|\.env(\..+)?")
"""The names in a person's folder that are no data."""

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Control characters, those that reorder or break lines, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def read_text(path: Path, *, limit: int = 1024 * 1024) -> str:
    """A settings or params file, with `\\n` line ends. A code page is never guessed."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > limit:
        raise UsageError(f"{path} is larger than the limit of {limit / 2**20:g} MiB for such a file.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}, is not {encoding.upper()}. Save the file as UTF-8.") from None
    if "\0" in text:
        raise UsageError(f"{path} is binary, or UTF-16 with no byte-order mark. Save the file as UTF-8.")
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def printable(text: str, *, keep: str = "") -> str:
    """`text` with whatever a terminal would act on spelled out, apart from the characters in `keep`."""
    return _UNSAFE.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


def is_older(version: str | None, oldest: tuple[int, ...]) -> bool:
    """Whether a server's version comes before `oldest`. One that cannot be read does not."""
    found = re.match("v?" + r"\.".join([r"(\d+)"] * len(oldest)), version or "")
    return bool(found and tuple(map(int, found.groups())) < oldest)


def is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def public_url(url: str) -> str:
    """A URL without its password or its query, which may hold a signature."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
