"""lakeFS, on its local database and block store."""

import shutil
import uuid
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

import yaml

from tests.servers.launch import (
    OUTER_ENV,
    Container,
    Launcher,
    Program,
    Unavailable,
    first_available,
    free_port,
    setting,
)
from tests.servers.server import Server, checked

IMAGE = "treeverse/lakefs:1.84.0"
ACCESS_KEY_ID = "perago-test-key"
SECRET_ACCESS_KEY = "perago-test-secret"

Config = Mapping[str, Any]
Files = Mapping[str, bytes | str | None]


class LakeFS(Server):
    """A lakeFS server. `url` has no path; requests are relative to `/api/v1`."""

    name = "lakeFS"
    probe = "/repositories"

    def __init__(
        self,
        url: str,
        launcher: Launcher | None = None,
        access_key_id: str = ACCESS_KEY_ID,
        secret_access_key: str = SECRET_ACCESS_KEY,
    ) -> None:
        self.url = url.rstrip("/").removesuffix("/api/v1")
        self.access_key_id = access_key_id
        self.secret_access_key = secret_access_key
        super().__init__(f"{self.url}/api/v1", launcher, auth=(access_key_id, secret_access_key))

    @classmethod
    def configured(cls) -> Self | None:
        """The running server that the settings name, if they do."""
        if not (url := setting("LAKEFS_URL")):
            return None
        return cls(
            url,
            access_key_id=setting("LAKEFS_ACCESS_KEY_ID", ACCESS_KEY_ID),
            secret_access_key=setting("LAKEFS_SECRET_ACCESS_KEY", SECRET_ACCESS_KEY),
        )

    @classmethod
    def create(cls, folder: Path, config: Config | None = None) -> Self:
        """A new server, not yet started. `config` is merged into its configuration file."""
        port = free_port()
        launcher = first_available(
            lambda: _program(folder, port, config or {}), lambda: _container(folder, port, config or {})
        )
        return cls(f"http://127.0.0.1:{port}", launcher)

    @property
    def env(self) -> dict[str, str]:
        return {
            "LAKECTL_SERVER_ENDPOINT_URL": self.url,
            "LAKECTL_CREDENTIALS_ACCESS_KEY_ID": self.access_key_id,
            "LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY": self.secret_access_key,
        }

    def version(self) -> str:
        return self.get("/config")["version_config"]["version"]

    def create_repository(self, *, storage: str = "local://", read_only: bool = False) -> str:
        """Make a repository with a branch `main`, and return its name. `storage` may be `s3://bucket/`."""
        name = f"test-{uuid.uuid4().hex[:12]}"
        self.post(
            "/repositories", json={"name": name, "storage_namespace": storage + name, "read_only": read_only}
        )
        return name

    def commit(
        self,
        repo: str,
        branch: str,
        files: Files,
        message: str = "Change files",
        metadata: Mapping[str, str] | None = None,
    ) -> str:
        """Add one commit, as another writer would, and return its id. A file given as None is deleted."""
        root = f"/repositories/{repo}"
        details = {"message": message, "metadata": dict(metadata or {}), "allow_empty": True}
        rules = self.get(f"{root}/settings/branch_protection") or []
        if not any(fnmatchcase(branch, rule["pattern"]) for rule in rules):
            return self._commit(f"{root}/branches/{branch}", files, details)
        side = f"side-{uuid.uuid4().hex[:12]}"
        self.post(f"{root}/branches", json={"name": side, "source": branch})
        try:
            staged = self._commit(f"{root}/branches/{side}", files, details)
            merge = self.post(f"{root}/refs/{staged}/merge/{branch}", json={**details, "squash_merge": True})
            return merge["reference"]
        finally:
            self.delete(f"{root}/branches/{side}")

    def files(self, repo: str, ref: str = "main") -> dict[str, bytes]:
        """Every object at a ref, `_lakefs_actions/` included."""
        objects = f"/repositories/{repo}/refs/{ref}/objects"
        paths = [entry["path"] for entry in self._all(f"{objects}/ls")]
        return {path: checked(self.request("GET", objects, params={"path": path})).content for path in paths}

    def log(self, repo: str, ref: str = "main") -> list[dict[str, Any]]:
        """First-parent commits, newest first, each with `id`, `parents`, `message` and `metadata`."""
        commits = self._all(f"/repositories/{repo}/refs/{ref}/commits", first_parent="true")
        return [{**commit, "metadata": commit.get("metadata") or {}} for commit in commits]

    def head(self, repo: str, branch: str = "main") -> str:
        return self.get(f"/repositories/{repo}/branches/{branch}")["commit_id"]

    def branches(self, repo: str) -> list[str]:
        """The names of all branches, hidden ones too."""
        return [branch["id"] for branch in self._all(f"/repositories/{repo}/branches", show_hidden="true")]

    def _commit(self, branch: str, files: Files, details: Mapping[str, Any]) -> str:
        for path, content in files.items():
            if content is None:
                self.delete(f"{branch}/objects", params={"path": path})
            else:
                headers = {"Content-Type": "application/octet-stream"}
                self.post(f"{branch}/objects", params={"path": path}, content=content, headers=headers)
        return self.post(f"{branch}/commits", json=details)["id"]

    def _all(self, path: str, **params: str) -> list[dict[str, Any]]:
        results: list[dict[str, Any]] = []
        while True:
            page = self.get(path, params={**params, "amount": 1000})
            results += page["results"]
            if not page["pagination"]["has_more"]:
                return results
            params["after"] = page["pagination"]["next_offset"]


# With an S3 block store, the AWS SDK would otherwise ask the cloud's metadata service for credentials.
SERVER_ENV = {"AWS_EC2_METADATA_DISABLED": "true"}


def _program(folder: Path, port: int, extra: Config) -> Program:
    if not (program := shutil.which("lakefs", path=OUTER_ENV.get("PATH"))):
        raise Unavailable("no `lakefs` program on PATH")
    config = _write_config(folder, f"127.0.0.1:{port}", str(folder), extra)
    return Program([program, "run", "--config", str(config)], folder, SERVER_ENV)


def _container(folder: Path, port: int, extra: Config) -> Container:
    config = _write_config(folder, "0.0.0.0:8000", "/tmp/lakefs", extra)
    return Container(
        IMAGE,
        port=port,
        inner_port=8000,
        command=["run", "--config", "/etc/lakefs.yaml"],
        volumes={str(config): {"bind": "/etc/lakefs.yaml", "mode": "ro"}},
        environment=SERVER_ENV,
    )


def _write_config(folder: Path, address: str, data: str, extra: Config) -> Path:
    config = {
        "listen_address": address,
        "logging": {"level": "WARN"},
        "database": {"type": "local", "local": {"path": f"{data}/kv", "sync_writes": False}},
        "blockstore": {"type": "local", "local": {"path": f"{data}/blocks"}},
        "committed": {"local_cache": {"dir": f"{data}/cache"}},
        "auth": {"encrypt": {"secret_key": "only-for-tests"}},
        "installation": {
            "user_name": "admin",
            "access_key_id": ACCESS_KEY_ID,
            "secret_access_key": SECRET_ACCESS_KEY,
        },
        # Each of these would call out.
        "stats": {"enabled": False},
        "security": {"check_latest_version": False, "audit_check_url": ""},
        "email_subscription": {"enabled": False},
    }
    path = folder / "lakefs.yaml"
    path.write_text(yaml.safe_dump(_merged(config, extra)))
    return path


def _merged(base: Config, extra: Config) -> dict[str, Any]:
    merged = dict(base)
    for key, value in extra.items():
        merged[key] = _merged(base.get(key, {}), value) if isinstance(value, Mapping) else value
    return merged
