"""Conductor OSS, on SQLite."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from tests.servers.java import fetch_jar, find_java
from tests.servers.launch import Container, Launcher, Program, first_available, free_port, setting
from tests.servers.server import Server

VERSION = "3.32.1"
JAR_SHA256 = "f3699a34bb72c35c10469a063392e5de4900bc4568c8a4357a711186d6269d3f"
IMAGE = f"conductoross/conductor:{VERSION}"

PROPERTIES = {
    # These would look for credentials, and could call out.
    "conductor.integrations.ai.enabled": "false",
    "conductor.secrets.type": "noop",
    "conductor.environment.type": "noop",
    "conductor.app.sweeperThreadCount": "2",
    "conductor.app.taskExecutionPostponeDuration": "1s",
}


class Conductor(Server):
    """A Conductor server. `url` ends in `/api`."""

    name = "Conductor"
    probe = "/metadata/taskdefs"

    def __init__(self, url: str, launcher: Launcher | None = None) -> None:
        self.url = url.rstrip("/").removesuffix("/api") + "/api"
        super().__init__(self.url, launcher)

    @classmethod
    def configured(cls) -> Self | None:
        """The running server that the settings name, if they do."""
        return cls(url) if (url := setting("CONDUCTOR_URL")) else None

    @classmethod
    def create(cls, folder: Path, config: Mapping[str, str] | None = None) -> Self:
        """A new server, not yet started. `config` holds extra Spring properties."""
        port = free_port()
        properties = {**PROPERTIES, **(config or {})}
        launcher = first_available(
            lambda: _program(folder, port, properties), lambda: _container(port, properties)
        )
        return cls(f"http://127.0.0.1:{port}", launcher)

    @property
    def env(self) -> dict[str, str]:
        return {"CONDUCTOR_SERVER_URL": self.url}

    def version(self) -> str:
        response = self.request("GET", "/version")
        return response.text.strip() if response.is_success else "(version unknown)"

    def decide(self, workflow_id: str) -> None:
        """Apply due timeouts now. Left alone, Conductor may take a minute to notice one."""
        self.put(f"/workflow/decide/{workflow_id}")

    def workflow(self, workflow_id: str) -> dict[str, Any]:
        """A run, with its tasks."""
        return self.get(f"/workflow/{workflow_id}", params={"includeTasks": "true"})


def _program(folder: Path, port: int, properties: Mapping[str, str]) -> Program:
    java = find_java()
    jar = fetch_jar("org.conductoross", "conductor-server", VERSION, "boot", sha256=JAR_SHA256)
    properties = {
        "server.address": "127.0.0.1",
        "server.port": str(port),
        "spring.datasource.url": f"jdbc:sqlite:{folder / 'conductor.db'}?busy_timeout=15000&journal_mode=WAL",
        **properties,
    }
    argv = [str(java), "-Xmx1g", "-XX:TieredStopAtLevel=1", f"-Djava.io.tmpdir={folder}", "-jar", str(jar)]
    return Program([*argv, *(f"--{key}={value}" for key, value in properties.items())], folder)


def _container(port: int, properties: Mapping[str, str]) -> Container:
    options = " ".join(f"-D{key}={value}" for key, value in properties.items())
    return Container(IMAGE, port=port, inner_port=8080, environment={"JAVA_TOOL_OPTIONS": options})
