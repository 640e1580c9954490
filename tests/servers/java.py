"""A Java that is recent enough, and jars from a Maven repository."""

import hashlib
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import httpx

from tests.servers.launch import OUTER_ENV, Unavailable, setting

MINIMUM_JAVA = 21
JVM_FOLDERS = ["/usr/lib/jvm", "/usr/java", "/opt/java", "/Library/Java/JavaVirtualMachines"]
JVM_FOLDERS += ["~/.sdkman/candidates/java", "~/.jdks"]


def find_java() -> Path:
    """The first Java that is recent enough. The default one often is not, while another is installed."""
    for java in _javas():
        try:
            banner = subprocess.run([java, "-version"], capture_output=True, text=True, timeout=60).stderr
        except (OSError, subprocess.TimeoutExpired):
            continue
        if (major := re.search(r'version "(\d+)', banner)) and int(major[1]) >= MINIMUM_JAVA:
            return java
    raise Unavailable(f"no Java {MINIMUM_JAVA} or later (install one, or set JAVA_HOME)")


def _javas() -> Iterator[Path]:
    if home := OUTER_ENV.get("JAVA_HOME"):
        yield Path(home, "bin", "java")
    if default := shutil.which("java", path=OUTER_ENV.get("PATH")):
        yield Path(default).resolve()
    for folder in JVM_FOLDERS:
        for pattern in ("*/bin/java", "*/Contents/Home/bin/java"):
            yield from sorted(Path(folder).expanduser().glob(pattern))


def fetch_jar(group: str, artifact: str, version: str, classifier: str, *, sha256: str) -> Path:
    """The jar's place in the cache. It is downloaded once, and gets there only if its checksum is right."""
    caches = Path(OUTER_ENV.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(setting("CACHE") or caches / "perago-tests")
    jar = cache / f"{artifact}-{version}-{classifier}.jar"
    if jar.exists():
        return jar
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        fetched = Path(folder, jar.name)
        if mvn := shutil.which("mvn", path=OUTER_ENV.get("PATH")):
            _copy_with_maven(mvn, f"{group}:{artifact}:{version}:jar:{classifier}", folder)
        elif repository := setting("MAVEN_URL").rstrip("/"):
            _download(f"{repository}/{group.replace('.', '/')}/{artifact}/{version}/{jar.name}", fetched)
        else:
            raise Unavailable(f"no way to get {jar.name} (install mvn, or set PERAGO_TEST_MAVEN_URL)")
        with fetched.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
        if found != sha256:
            raise RuntimeError(f"The downloaded {jar.name} has SHA-256 {found}, not {sha256}.")
        fetched.replace(jar)
    return jar


def _copy_with_maven(mvn: str, coordinates: str, folder: str) -> None:
    argv = [mvn, "-q", "-B", "dependency:copy", f"-Dartifact={coordinates}", f"-DoutputDirectory={folder}"]
    try:
        done = subprocess.run(argv, cwd=folder, env=OUTER_ENV, capture_output=True, text=True, timeout=1800)
    except subprocess.TimeoutExpired:
        raise Unavailable(f"mvn did not get {coordinates} in 30 minutes") from None
    if done.returncode:
        first_line = (done.stdout + done.stderr).strip().partition("\n")[0]
        raise Unavailable(f"mvn could not get {coordinates}: {first_line[:300]}")


def _download(url: str, target: Path) -> None:
    proxy = OUTER_ENV.get("HTTPS_PROXY") or OUTER_ENV.get("https_proxy") if url.startswith("https:") else None
    try:
        with (
            httpx.stream("GET", url, proxy=proxy, follow_redirects=True, timeout=60) as response,
            target.open("wb") as file,
        ):
            file.writelines(response.raise_for_status().iter_bytes())
    except httpx.HTTPError as error:
        raise Unavailable(f"could not download {target.name}: {error}") from None
