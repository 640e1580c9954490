"""Compose's three servers as local programs, with the settings that the file gives their images.

Their addresses are moved to loopback. A folder stands in for each volume, and nothing else outlasts `down`.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from tests.deploy.tools import DEPLOY, compose_services
from tests.servers import Conductor, LakeFS, Unavailable, free_port
from tests.servers.conductor import JAR_SHA256
from tests.servers.java import fetch_jar, find_java
from tests.servers.lakefs import SERVER_ENV
from tests.servers.launch import Program
from tests.servers.postgresql import USER, Cluster, find_programs

#: Where each image keeps its data, by its own Dockerfile.
LAKEFS_HOME = "/home/lakefs"
POSTGRES_DATA = "/var/lib/postgresql/data"


def mounts(service):
    """The source of each of a service's mounts, by its place in the container."""
    return {each.split(":")[1]: each.split(":")[0] for each in service["volumes"]}


class ComposeServers:
    def __init__(self, folder):
        self._services, self._folder = compose_services(), folder
        if not (program := shutil.which("lakefs")):
            raise Unavailable("No lakeFS: no `lakefs` program on PATH")
        self._lakefs_program = program
        try:
            version = self._services["conductor"]["image"].rpartition(":")[2]
            artifact = ("org.conductoross", "conductor-server", version, "boot")
            self._java = [find_java(), "-Xmx1g", "-XX:TieredStopAtLevel=1", "-jar"]
            self._java.append(fetch_jar(*artifact, sha256=JAR_SHA256[version]))
        except Unavailable as error:
            raise Unavailable(f"No Conductor: {error}") from None
        try:
            self._cluster = Cluster()
        except Unavailable as error:
            raise Unavailable(f"No PostgreSQL: {error}") from None
        self._database = None
        self._up = []

    def up(self):
        """Like Compose, this waits for the database alone."""
        self._database = self._database or self._start_database()
        self.conductor, self.lakefs = self._up = [self._conductor(), self._lakefs()]
        for server in self._up:
            server.launcher.start()

    def down(self):
        while self._up:
            server = self._up.pop()
            server.stop()
            server.close()

    def close(self):
        self.down()
        self._cluster.remove()

    def _start_database(self):
        """Do what the image does with its settings, run the health check, and return the address."""
        service = self._services["postgres"]
        assert POSTGRES_DATA in mounts(service)
        user, password, name = (service["environment"][f"POSTGRES_{x}"] for x in ("USER", "PASSWORD", "DB"))
        self._cluster.start()
        address = urlsplit(self._cluster.url.removeprefix("jdbc:"))
        env = {"PATH": str(find_programs()), "PGPORT": str(address.port)}
        sql = [f"CREATE ROLE {user} SUPERUSER LOGIN PASSWORD '{password}'", f"CREATE DATABASE {name}"]
        psql = ["psql", "-h", address.hostname, "-U", USER, "postgres", *(f"--command={x}" for x in sql)]
        subprocess.run(psql, env={**env, "PGPASSWORD": self._cluster.password}, check=True)
        subprocess.run(service["healthcheck"]["test"][1:], env=env, check=True)
        return address.netloc

    def _conductor(self):
        port, folder = free_port(), self._new_container()
        env = dict(self._services["conductor"]["environment"])
        env["SPRING_DATASOURCE_URL"] = env["SPRING_DATASOURCE_URL"].replace("postgres:5432", self._database)
        assert "//127.0.0.1:" in env["SPRING_DATASOURCE_URL"]
        argv = [*map(str, self._java), "--server.address=127.0.0.1", f"--server.port={port}"]
        argv.insert(1, f"-Djava.io.tmpdir={folder}")
        return Conductor(f"http://127.0.0.1:{port}", Program(argv, folder, env))

    def _lakefs(self):
        service, address = self._services["lakefs"], f"127.0.0.1:{free_port()}"
        sources = mounts(service)
        (home := self._folder / sources.pop(LAKEFS_HOME)).mkdir(exist_ok=True)
        argv = [str(DEPLOY / "compose" / sources[x]) if x in sources else x for x in service["command"]]
        env = {**service["environment"], **SERVER_ENV, "LAKEFS_LISTEN_ADDRESS": address, "HOME": str(home)}
        keys = (env[f"LAKEFS_INSTALLATION_{name}"] for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"))
        return LakeFS(
            f"http://{address}", Program([self._lakefs_program, *argv], self._new_container(), env), *keys
        )

    def _new_container(self):
        return Path(tempfile.mkdtemp(dir=self._folder))
