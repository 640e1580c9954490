"""A stand-in for the Dockerfile's base image, for machines that reach Debian and PyPI but no image registry.

It is the same Debian release, with Debian's build of the same Python as /usr/local/bin/python, and a pip that
installs from wheels inside the image. It is kept as a tar file in the tests' cache.
"""

import hashlib
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.deploy.tools import DEPLOY
from tests.servers.launch import OUTER_ENV, Unavailable, setting
from tests.support import CHECKOUT

BASE_IMAGE, PYTHON, DEBIAN = re.search(
    r"^FROM (python:([\d.]+)-slim-(\w+))", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE
).groups()
PINS = CHECKOUT / "requirements" / "runtime.txt"
BUILDERS = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["build-system"]["requires"]


def stand_in() -> Path:
    """The tar file. It is made again only when the pins or this recipe change."""
    caches = Path(OUTER_ENV.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(setting("CACHE") or caches / "perago-tests")
    recipe = repr((BASE_IMAGE, BUILDERS, PINS.read_text(), Path(__file__).read_text()))
    tar = cache / f"stand-in-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}.tar"
    if tar.exists():
        return tar
    if not shutil.which("mmdebstrap"):
        raise Unavailable("no mmdebstrap to make a base image with")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        _download_wheels(wheels := Path(folder, "wheels"))
        _bootstrap(made := Path(folder, "image.tar"), wheels)
        for outdated in cache.glob("stand-in-*.tar"):
            outdated.unlink()
        made.replace(tar)
    return tar


def _download_wheels(folder):
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--dest", folder, "--only-binary=:all:"]
    download += [f"--python-version={PYTHON}"]
    download += [f"--platform=manylinux{glibc}_{platform.machine()}" for glibc in ("_2_28", "2014")]
    _run("pip", *download, "--no-deps", "--requirement", PINS)
    _run("pip", *download, *BUILDERS)


def _bootstrap(tar, wheels):
    steps = [
        # As in the real image, and unlike Debian's own, this Python's pip installs under /usr/local.
        f'chroot "$1" python{PYTHON} -m venv /usr/local',
        f"copy-in {shlex.quote(str(wheels))} /opt",
        r'printf "[global]\nno-index = true\nfind-links = /opt/wheels\n" > "$1/etc/pip.conf"',
    ]
    options = ["--variant=essential", f"--include=passwd,python{PYTHON}-venv"]
    _run("mmdebstrap", "mmdebstrap", *options, *(f"--customize-hook={each}" for each in steps), DEBIAN, tar)


def _run(name, *command):
    done = subprocess.run(
        ["nice", *map(str, command)], env=OUTER_ENV, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if done.returncode:
        raise Unavailable(f"{name} could not make a base image: {done.stderr.strip()[-500:]}")
