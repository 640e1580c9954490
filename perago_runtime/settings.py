"""Settings: the environment first, then `./.env`, then `~/.lakectl.yaml`."""

from __future__ import annotations

import difflib
import io
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

import yaml
from dotenv.parser import parse_stream
from pydantic import BaseModel, ByteSize, ConfigDict, Field, SecretStr, ValidationError, field_validator

from perago_runtime.errors import UsageError
from perago_runtime.text import is_http_url, read_text

DEFAULT_CACHE_SIZE = 10 * 2**30

_LAKECTL_KEYS = {
    "LAKECTL_SERVER_ENDPOINT_URL": ("server", "endpoint_url"),
    "LAKECTL_CREDENTIALS_ACCESS_KEY_ID": ("credentials", "access_key_id"),
    "LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY": ("credentials", "secret_access_key"),
}
_LAKECTL_FILES = ("~/.lakectl.yaml", "~/.lakectl.yml", "~/.lakectl.json", "~/.lakectl")
_CURLY_QUOTES = ("\u2018", "\u201c", "\u201d")
_OURS = ("PERAGO_", "CONDUCTOR_", "LAKECTL_", "OTEL_")


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, validate_default=True)

    conductor_url: str | None = Field(default=None, alias="CONDUCTOR_SERVER_URL", repr=False)
    conductor_ui_url: str | None = Field(default=None, alias="CONDUCTOR_UI_SERVER_URL", repr=False)
    conductor_key: SecretStr | None = Field(default=None, alias="CONDUCTOR_AUTH_KEY")
    conductor_secret: SecretStr | None = Field(default=None, alias="CONDUCTOR_AUTH_SECRET")
    lakefs_url: str | None = Field(default=None, alias="LAKECTL_SERVER_ENDPOINT_URL", repr=False)
    lakefs_key: SecretStr | None = Field(default=None, alias="LAKECTL_CREDENTIALS_ACCESS_KEY_ID")
    lakefs_secret: SecretStr | None = Field(default=None, alias="LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY")
    home: Path = Field(default=Path(".perago"), alias="PERAGO_HOME")
    workspace_root: Path = Field(
        default_factory=lambda: Path(tempfile.gettempdir(), f"perago-{os.getuid()}"),
        alias="PERAGO_WORKSPACE_ROOT",
    )
    cache_size: ByteSize = Field(default=ByteSize(DEFAULT_CACHE_SIZE), alias="PERAGO_CACHE_SIZE")
    presign: Literal["auto", "always", "never"] = Field(default="auto", alias="PERAGO_PRESIGN")
    fence: Literal["auto", "hard", "soft"] = Field(default="auto", alias="PERAGO_FENCE")
    log_format: Literal["auto", "text", "json"] = Field(default="auto", alias="PERAGO_LOG_FORMAT")
    log_level: Literal["debug", "info", "warning", "error"] = Field(default="info", alias="PERAGO_LOG_LEVEL")

    otel: Mapping[str, str] = Field(default_factory=dict, repr=False)
    """The `OTEL_*` variables, those from `.env` included. The OpenTelemetry SDK interprets them."""
    warnings: tuple[str, ...] = ()

    @property
    def ours(self) -> list[Path]:
        """What a copy from or to a person's folder leaves alone: our own data, and the file of keys."""
        return [self.home, self.workspace_root, Path(".env")]

    @field_validator("conductor_url")
    @classmethod
    def _conductor_api(cls, url: str | None) -> str | None:
        return url and _server(url) + "/api"

    @field_validator("conductor_ui_url")
    @classmethod
    def _conductor_ui(cls, url: str | None) -> str | None:
        return url and _server(url)

    @field_validator("lakefs_url")
    @classmethod
    def _lakefs_api(cls, url: str | None) -> str | None:
        return url and _server(url) + "/api/v1"

    @field_validator("log_format", "log_level", mode="before")
    @classmethod
    def _any_case(cls, word: str) -> str:
        return word.lower()

    @field_validator("home", "workspace_root")
    @classmethod
    def _absolute(cls, path: Path) -> Path:
        return path.expanduser().absolute()


def load_settings(*, embedded: bool = False) -> Settings:
    """With `embedded` no server is used, so lakectl's file is left unread."""
    # An empty variable is set all the same: it hides the value that a file gives.
    given = {
        name: value.strip()
        for name, value in (_dotenv(Path(".env")) | os.environ).items()
        if name.startswith(_OURS)
    }
    if curled := [name for name, value in given.items() if value.startswith(_CURLY_QUOTES)]:
        raise UsageError(f"{curled[0]} is in curly quotes. Type plain ones, or none.", code="bad_setting")
    if not embedded and not given.keys() >= _LAKECTL_KEYS.keys():
        given = _lakectl(given) | given
    given = {name: value for name, value in given.items() if value}
    otel = {name: value for name, value in given.items() if name.startswith("OTEL_")}
    try:
        return Settings.model_validate({**given, "otel": otel, "warnings": _unknown(given)})
    except ValidationError as error:
        # Never the value itself: a URL can hold a password.
        problems = (f"{e['loc'][0]}: {e['msg'].removeprefix('Value error, ')}." for e in error.errors())
        raise UsageError(" ".join(problems), code="bad_setting") from None


def _server(url: str) -> str:
    """The URL without the API's own path, which people give or leave out."""
    if not is_http_url(url) or any(char.isspace() or char in "?#" for char in url):
        raise ValueError("this should be a server's URL, such as http://localhost:8000")
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}" + re.sub(r"(/api(/v1)?)?/*$", "", parts.path, count=1)


def _unknown(given: Mapping[str, str]) -> tuple[str, ...]:
    known = [field.alias for field in Settings.model_fields.values() if field.alias]
    warnings = []
    for name in sorted(given):
        if name.startswith("PERAGO_") and name not in known and not name.startswith("PERAGO_TEST_"):
            close = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
            hint = f" Did you mean {close[0]}?" if close else ""
            warnings.append(f"{name} is not a setting, and is ignored.{hint}")
    return tuple(warnings)


def _dotenv(path: Path) -> dict[str, str]:
    if not path.is_file():
        return {}
    values = {}
    # The parser alone: `${...}` in a value stays as it is, since a secret may contain anything.
    for binding in parse_stream(io.StringIO(read_text(path))):
        text = binding.original.string
        line = binding.original.line + text[: len(text) - len(text.lstrip())].count("\n")
        if binding.error or (binding.key and binding.value is None and binding.key.startswith(_OURS)):
            raise UsageError(f"{path}, line {line}, is not NAME=value. Check its quotes.", code="bad_setting")
        if binding.key and binding.value is not None:
            values[binding.key] = binding.value
    return values


def read_yaml(text: str) -> Any:
    """The first document, as lakeFS and lakectl read it. A key such as 0123, 1e5 or `on` stays text."""
    # libyaml, where there is one, allows tabs just where Go's parser does.
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)(text)
    loader.yaml_implicit_resolvers = {
        first: [(tag, form) for tag, form in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in loader.yaml_implicit_resolvers.items()
    }
    return loader.get_data() if loader.check_data() else None


def _lakectl(given: Mapping[str, str]) -> dict[str, str]:
    """What lakectl's file has for the settings that are not `given`."""
    names = [named] if (named := given.get("LAKECTL_CONFIG_FILE")) else _LAKECTL_FILES
    if not (path := next(filter(os.path.isfile, map(os.path.expanduser, names)), None)):
        return {}
    try:
        document = _any_case(read_yaml(read_text(Path(path))))
        values = {
            name: (document.get(f"{part}.{key}") or _any_case(document.get(part)).get(key) or "").strip()
            for name, (part, key) in _LAKECTL_KEYS.items()
            if name not in given
        }
    except (yaml.YAMLError, AttributeError, ValueError) as error:
        # Not the parser's own message, which quotes the line, and so perhaps a secret.
        mark = getattr(error, "problem_mark", None)
        raise UsageError(
            f"{path}{f', line {mark.line + 1},' if mark else ''} is not YAML as lakectl writes it. "
            "Mend it, or write it again with `lakectl config`.",
            code="bad_setting",
        ) from None
    if curled := [name for name, value in values.items() if value.startswith(_CURLY_QUOTES)]:
        key = ".".join(_LAKECTL_KEYS[curled[0]])
        raise UsageError(f"{path}: {key} is in curly quotes. Type plain ones, or none.", code="bad_setting")
    if url := values.get("LAKECTL_SERVER_ENDPOINT_URL"):
        if bare := re.fullmatch(r"[^/@]+:([0-9]+)(/.*)?", url):
            url = f"{'https' if bare[1] == '443' else 'http'}://{url}"
        try:
            values["LAKECTL_SERVER_ENDPOINT_URL"] = _server(url) + "/api/v1"
        except ValueError as error:
            raise UsageError(f"{path}: server.endpoint_url: {error}.", code="bad_setting") from None
    return values


def _any_case(section: Any) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in (section or {}).items()}
