"""Addresses: of our own pages, and of lakeFS's."""

from __future__ import annotations

from urllib.parse import quote, urlencode

from perago_runtime.backends.choose import Backends
from perago_runtime.ports.names import Location
from perago_runtime.text import public_url


def url(*segments: object, **query: object) -> str:
    """A location is two segments."""
    names = (name for each in segments for name in _names(each))
    given = urlencode({name: value for name, value in query.items() if value}, errors="replace")
    return "/" + "/".join(quote(name, safe="", errors="replace") for name in names) + (given and f"?{given}")


def in_lakefs(backends: Backends, repository: str, *segments: str, **query: str) -> str | None:
    if backends.is_embedded(repository) or not backends.lakefs_url:
        return None
    return public_url(backends.lakefs_url.removesuffix("/api/v1")) + url(
        "repositories", repository, *segments, **query
    )


def _names(segment: object) -> list[str]:
    return [segment.repository, segment.branch] if isinstance(segment, Location) else [str(segment)]
