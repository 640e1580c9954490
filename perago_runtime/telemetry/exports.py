"""What the standard `OTEL_*` variables ask to be exported. Reading them loads no SDK."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from perago_runtime.errors import UsageError


@dataclass(frozen=True, slots=True)
class Exports:
    traces: bool
    metrics: bool

    @classmethod
    def read(cls, otel: Mapping[str, str]) -> Self:
        """Unlike the SDK, this has no default endpoint: with none set, nothing is sent anywhere."""
        if otel.get("OTEL_SDK_DISABLED", "").lower() == "true":
            return cls(False, False)
        return cls(_is_exported("TRACES", otel), _is_exported("METRICS", otel))


def _is_exported(signal: str, otel: Mapping[str, str]) -> bool:
    def setting(part: str) -> tuple[str, str]:
        names = (f"OTEL_EXPORTER_OTLP_{signal}_{part}", f"OTEL_EXPORTER_OTLP_{part}")
        return next(((name, otel[name]) for name in names if name in otel), ("", ""))

    exporters = {each.strip() for each in otel.get(f"OTEL_{signal}_EXPORTER", "otlp").lower().split(",")}
    name, endpoint = setting("ENDPOINT")
    if "otlp" not in exporters or not endpoint:
        return False
    if not endpoint.lower().startswith(("http://", "https://")):
        raise UsageError(f"{name} should be a URL, such as http://localhost:4318.", code="bad_setting")
    name, protocol = setting("PROTOCOL")
    if protocol not in ("", "http/protobuf"):
        raise UsageError(
            f"{name} is {protocol}, but the worker exports only http/protobuf. "
            "Set that, and use the collector's HTTP port, usually 4318.",
            code="bad_setting",
        )
    return True
