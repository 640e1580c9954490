"""A throw-away PostgreSQL cluster on loopback, for Conductor to keep its data in."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from tests.servers.launch import OUTER_ENV, Program, Unavailable, free_port

USER = "conductor"
START_SECONDS = 120
SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    # Conductor indexes free text as English, and asks in this language. So nothing may rest on that search.
    "default_text_search_config": "pg_catalog.simple",
    "fsync": "off",
    "synchronous_commit": "off",
    "full_page_writes": "off",
    "jit": "off",
}


def find_programs() -> Path:
    """The folder with `initdb` and `postgres`. Debian keeps it off the PATH."""
    on_path = shutil.which("initdb", path=OUTER_ENV.get("PATH"))
    found = [Path(on_path).resolve()] if on_path else []
    found += sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)
    if not found:
        raise Unavailable("no initdb (install PostgreSQL's server, on Debian the package postgresql)")
    return found[0].parent


class Cluster:
    """Made at the first `start`. Its data lasts until `remove`."""

    def __init__(self) -> None:
        self._programs = find_programs()
        self._port = free_port()
        self._server: Program | None = None
        self._folder: Path | None = None
        self.url = f"jdbc:postgresql://127.0.0.1:{self._port}/postgres"
        self.password = secrets.token_hex(16)

    def start(self) -> None:
        if self._server is None:
            self._server = self._create()
        if not self._server.running():
            self._server.start()
        ask = [self._programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self._port), "-U", USER]
        deadline = time.monotonic() + START_SECONDS
        while subprocess.run(ask, env={}).returncode:
            if not self._server.running() or time.monotonic() > deadline:
                raise RuntimeError(f"PostgreSQL did not start. Its log ends:\n{self._server.log()[-4000:]}")
            time.sleep(0.1)

    def query(self, sql: str) -> str:
        ask = [self._programs / "psql", "-Atc", sql, "-U", USER, self.url.removeprefix("jdbc:")]
        return subprocess.check_output(ask, env={"PGPASSWORD": self.password}, text=True).strip()

    def remove(self) -> None:
        if self._server:
            self._server.stop(kill=False)
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _create(self) -> Program:
        # PostgreSQL refuses to run as root, and nobody else may enter root's pytest folders.
        self._folder = folder = Path(tempfile.mkdtemp(prefix="perago-postgresql-"))
        (folder / "password").write_text(self.password)
        account = {}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in (folder, folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        options = ["-U", USER, "--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8", "--no-sync"]
        made = subprocess.run(
            [self._programs / "initdb", "-D", "data", *options],
            cwd=folder,
            env={"PATH": os.defpath, "LANG": "C.UTF-8"},
            capture_output=True,
            text=True,
            **account,
        )
        if made.returncode:
            raise RuntimeError(f"initdb failed:\n{made.stderr[-4000:]}")
        argv = [str(self._programs / "postgres"), "-D", "data", "-p", str(self._port)]
        argv += [f"--{name}={value}" for name, value in SETTINGS.items()]
        # On SIGTERM it would wait for its clients, and SIGKILL would leave its shared memory behind.
        return Program(argv, folder, stop_signal=signal.SIGQUIT, **account)


class OnCluster(Program):
    """A program with a cluster of its own, which stays up while the program is stopped."""

    def __init__(self, argv: list[str], folder: Path, cluster: Cluster) -> None:
        super().__init__(argv, folder, {"SPRING_DATASOURCE_PASSWORD": cluster.password})
        self.cluster = cluster

    def start(self) -> None:
        self.cluster.start()
        super().start()

    def remove(self) -> None:
        super().remove()
        self.cluster.remove()
