"""A page's code blocks are run in order, in an empty folder, as a reader would type them."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import CHECKOUT

BLOCK = re.compile(r'^(<!-- not run -->\n)?```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)


def follow(page, *, connect="", replace=None, patience=170):
    """A Python block with a title is saved under it, and one without is run. `connect` is for step 3."""
    python = shlex.quote(sys.executable)
    script = ["set -euo pipefail", f'pytest() {{ {python} -m pytest -p no:cacheprovider "$@"; }}']
    Path("bin").mkdir()
    Path("bin/perago").write_text(f'#!/bin/sh\nexec {python} -m perago_runtime "$@"\n')
    Path("bin/perago").chmod(0o755)
    for skipped, language, title, code in BLOCK.findall((CHECKOUT / page).read_text()):
        if skipped:
            script.append(connect if code.startswith("export CONDUCTOR") else "")
        elif language == "python":
            script.append(f"{f'cat > {title}' if title else python} <<'END_OF_BLOCK'\n{code}END_OF_BLOCK")
        elif language == "sh":
            script.append(code)
    text = "\n".join([*script, "wait"])
    for old, new in (replace or {}).items():
        text = text.replace(old, new)
    env = {
        **os.environ,
        "PYTHONPATH": str(CHECKOUT),
        "PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}",
    }
    with Path("output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", text], env=env, stdout=output, stderr=output, start_new_session=True
        )
    try:
        assert shell.wait(patience) == 0, Path("output").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return Path("output").read_text()


def test_the_readme():
    follow("README.md")

    assert Path("out/count").read_text() == "2\n"


@pytest.mark.parametrize(
    ("page", "expected"),
    [("testing", "3 passed"), ("transactions", r"^[0-9a-f]{64}\n$"), ("investigating", "^$")],
)
def test_a_guide(page, expected):
    assert re.search(expected, follow(f"docs/guides/{page}.md"))


def test_the_quickstart_on_real_servers(conductor, lakefs):
    repo = lakefs.create_repository()
    exports = "\n".join(f"export {name}={value}" for name, value in (conductor.env | lakefs.env).items())

    output = follow("docs/quickstart.md", connect=exports, replace={"my-repo": repo})

    assert "3 passed" in output
    assert "published: a completed task has it as its output" in output
    assert "Now:  failed, task_terminal: latin1.txt is not UTF-8" in output
    assert lakefs.files(repo)["notes/counts.json"].count(b":") == 5
    assert Path("notes/failed-input/latin1.txt").read_bytes() == b"caf\xe9"
