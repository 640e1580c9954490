"""A stand-in for the systems outside lakeFS that an order touches: a warehouse and a card processor.

Like a real one, it does a request once however often it comes with the same key. Its books are files in
the folder that SHOP_HOME names.
"""

import os
import tempfile
from pathlib import Path


def _entry(book: str, key: str) -> Path:
    home = Path(os.environ.get("SHOP_HOME") or Path(tempfile.gettempdir(), f"perago-shop-{os.getuid()}"))
    (home / book).mkdir(parents=True, exist_ok=True)
    return home / book / key


def record(book: str, key: str, state: str) -> None:
    _entry(book, key).write_text(state, encoding="utf-8")


def look_up(book: str, key: str) -> str | None:
    entry = _entry(book, key)
    return entry.read_text(encoding="utf-8") if entry.exists() else None
