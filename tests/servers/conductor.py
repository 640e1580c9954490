"""Conductor OSS, on PostgreSQL or on SQLite."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

from tests.servers.java import fetch_jar, find_java
from tests.servers.launch import (
    Container,
    Launcher,
    Program,
    Unavailable,
    first_available,
    free_port,
    is_required,
    setting,
)
from tests.servers.postgresql import USER, Cluster, OnCluster
from tests.servers.server import Server

VERSION = "3.32.1"
JAR_SHA256 = {
    VERSION: "f3699a34bb72c35c10469a063392e5de4900bc4568c8a4357a711186d6269d3f",
    "3.21.14": "f0cfdf1cfd2eae1a925109a9d64ec328019af1dd57a0a209c41da0f320a7f31b",
}
IMAGE = f"conductoross/conductor:{VERSION}"
DATABASES = {"postgres": "PostgreSQL", "sqlite": "SQLite"}

PROPERTIES = {
    # These would look for credentials, and could call out.
    "conductor.integrations.ai.enabled": "false",
    "conductor.secrets.type": "noop",
    "conductor.environment.type": "noop",
    "conductor.app.sweeperThreadCount": "2",
    "conductor.app.taskExecutionPostponeDuration": "1s",
}
POSTGRES = {
    "conductor.db.type": "postgres",
    # A refresh can put back a TaskDef that a test has just replaced. One server needs none.
    "conductor.postgres.taskDefCacheRefreshInterval": "86400",
    "conductor.queue.type": "postgres",
    "conductor.external-payload-storage.type": "postgres",
    "conductor.indexing.enabled": "true",
    "conductor.indexing.type": "postgres",
    "conductor.elasticsearch.version": "0",
    "spring.datasource.username": USER,
}
OFFLOADING = {
    f"conductor.app.{payload}PayloadSizeThreshold": "100KB"
    for payload in ("taskInput", "taskOutput", "workflowInput", "workflowOutput")
}


@dataclass(frozen=True)
class Variant:
    """One way in which teams set Conductor up."""

    setting: str
    """Names a running one."""
    database: Literal["postgres", "sqlite"] | None = None
    """None for PostgreSQL where it is present, and else SQLite."""
    version: str = VERSION
    properties: Mapping[str, str] = field(default_factory=dict)


USUAL = Variant("CONDUCTOR_URL")
SQLITE = Variant("SQLITE_CONDUCTOR_URL", "sqlite", properties=OFFLOADING)
UNINDEXED = Variant(
    "UNINDEXED_CONDUCTOR_URL",
    "postgres",
    properties={"conductor.indexing.enabled": "false", "conductor.indexing.type": "none", **OFFLOADING},
)
OLD = Variant(
    "OLD_CONDUCTOR_URL",
    "postgres",
    "3.21.14",
    {"loadSample": "false", "conductor.default-event-queue.type": "conductor"},
)


class NoPostgreSQL(Unavailable):
    pass


class Conductor(Server):
    """A Conductor server. `url` ends in `/api`."""

    name = "Conductor"
    probe = "/metadata/taskdefs"

    def __init__(self, url: str, launcher: Launcher | None = None) -> None:
        self.url = url.rstrip("/").removesuffix("/api") + "/api"
        super().__init__(self.url, launcher)

    @classmethod
    def configured(cls, variant: Variant = USUAL) -> Self | None:
        """The running server that the settings name, if they do."""
        return cls(url) if (url := setting(variant.setting)) else None

    @classmethod
    def create(cls, folder: Path, config: Mapping[str, str] | None = None, variant: Variant = USUAL) -> Self:
        """A new server, not yet started. `config` holds extra Spring properties."""
        port = free_port()
        properties = {**PROPERTIES, **variant.properties, **(config or {})}
        cluster = _cluster(variant)
        ways = [lambda: _program(folder, port, properties, variant.version, cluster)]
        if variant.database != "postgres" and not is_required("postgresql"):
            ways.append(lambda: _container(port, properties))
        return cls(f"http://127.0.0.1:{port}", first_available(*ways))

    @property
    def env(self) -> dict[str, str]:
        return {"CONDUCTOR_SERVER_URL": self.url}

    @cached_property
    def label(self) -> str:
        database = self._config().get("conductor.db.type")
        return f"{self.name}/{DATABASES.get(database, database or 'unknown database')}"

    def version(self) -> str:
        return self._config().get("version") or "(version unknown)"

    def decide(self, workflow_id: str) -> None:
        """Apply due timeouts now. Left alone, Conductor may take a minute to notice one."""
        self.put(f"/workflow/decide/{workflow_id}")

    def workflow(self, workflow_id: str) -> dict[str, Any]:
        """A run, with its tasks."""
        return self.get(f"/workflow/{workflow_id}", params={"includeTasks": "true"})

    def _config(self) -> dict[str, Any]:
        """Its version, and the properties that it was given with `-D`."""
        with suppress(ValueError):
            return self.request("GET", "/admin/config").json()
        return {}


def _cluster(variant: Variant) -> Cluster | None:
    try:
        return None if variant.database == "sqlite" else Cluster()
    except Unavailable as error:
        if variant.database == "postgres" or is_required("postgresql"):
            raise NoPostgreSQL(str(error)) from None
        return None


def _program(
    folder: Path, port: int, properties: Mapping[str, str], version: str, cluster: Cluster | None
) -> Program:
    java = find_java()
    jar = fetch_jar("org.conductoross", "conductor-server", version, "boot", sha256=JAR_SHA256[version])
    sqlite = f"jdbc:sqlite:{folder / 'conductor.db'}?busy_timeout=15000&journal_mode=WAL"
    properties = {
        "server.address": "127.0.0.1",
        "server.port": str(port),
        "java.io.tmpdir": str(folder),
        "spring.datasource.url": cluster.url if cluster else sqlite,
        **(POSTGRES if cluster else {"conductor.db.type": "sqlite"}),
        **properties,
    }
    argv = [str(java), "-Xmx1g", "-XX:TieredStopAtLevel=1", *_options(properties), "-jar", str(jar)]
    return OnCluster(argv, folder, cluster) if cluster else Program(argv, folder)


def _container(port: int, properties: Mapping[str, str]) -> Container:
    options = " ".join(_options({"conductor.db.type": "sqlite", **properties}))
    return Container(IMAGE, port=port, inner_port=8080, environment={"JAVA_TOOL_OPTIONS": options})


def _options(properties: Mapping[str, str]) -> list[str]:
    return [f"-D{key}={value}" for key, value in properties.items()]
