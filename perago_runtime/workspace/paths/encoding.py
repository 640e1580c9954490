"""Between the text of a key and the name of its file, where the locale's encoding is not UTF-8."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from dataclasses import dataclass

_IS_UTF8 = sys.getfilesystemencoding() == "utf-8"


@dataclass(frozen=True, slots=True)
class Spelling:
    """Names are UTF-8 on the disk, as a task's process reads and writes them."""

    by_locale: bool = False
    """For a folder that code in this process works in, where `path / "ë"` is in the locale's encoding."""

    def name(self, text: str) -> str:
        """A path from a key, as this process must give it to the system."""
        return text if _IS_UTF8 or text.isascii() else "/".join(map(self._name, text.split("/")))

    def text(self, name: str) -> str:
        """The reverse. Bytes that mean nothing are left as lone surrogates."""
        return name if _IS_UTF8 or name.isascii() else "/".join(map(self._text, name.split("/")))

    def _name(self, text: str) -> str:
        with suppress(UnicodeError):
            if self.by_locale and self._text(text) == text:
                return text
        return os.fsdecode(text.encode(errors="surrogateescape"))

    def _text(self, name: str) -> str:
        try:
            return os.fsencode(name).decode()
        except UnicodeDecodeError:
            return name if self.by_locale else os.fsencode(name).decode(errors="surrogateescape")


UTF8 = Spelling()
LOCALE = Spelling(by_locale=True)
