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


def follow(page, *, connect="", replace=None, patience=170, checked=True):
    """A Python block with a title is saved under it, and one without is run. `connect` is the exports."""
    python = shlex.quote(sys.executable)
    script = ["set -euo pipefail", f'pytest() {{ {python} -m pytest -p no:cacheprovider "$@"; }}']
    Path("bin").mkdir()
    Path("bin/perago").write_text(f'#!/bin/sh\nexec {python} -m perago_runtime "$@"\n')
    Path("bin/perago").chmod(0o755)
    blocks = (CHECKOUT / page).read_text()
    for old, new in (replace or {}).items():
        blocks = blocks.replace(old, new)
    for skipped, language, title, code in BLOCK.findall(blocks):
        if skipped:
            script.append(connect if code.startswith("export CONDUCTOR") else "")
        elif language == "python":
            script.append(f"{f'cat > {title}' if title else python} <<'END_OF_BLOCK'\n{code}END_OF_BLOCK")
        elif language == "sh":
            script.append(code)
    text = "\n".join([*script, "wait"])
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
    output = Path("output").read_text()
    printed = set(map(shape, output.splitlines()))
    for _, language, _, shown in BLOCK.findall(blocks) if checked else ():
        if language == "text":
            assert [line for line in shown.splitlines() if shape(line) not in {*printed, "..."}] == [], output
    return output


def shape(line):
    varying = r"\b[0-9a-f]{8}(-[0-9a-f-]{27})?\b|\d{4}-\d\d-\d\d( \d\d:\d\d)?|\d+\.\d s|, by [^:]+"
    return " ".join(re.sub(varying, "", line).split())


def test_the_readme():
    follow("README.md", checked=False)

    assert Path("out/count").read_text() == "2\n"


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("testing", "(?s)3 passed.*2 passed"),
        ("transactions", r"\n[0-9a-f]{64}\n$"),
        ("investigating", "^$"),
        ("writing-tasks", "finished"),
        ("pipelines", "up to date"),
        ("workflows", "refunding"),
        ("running", "the same run"),
    ],
)
def test_a_guide(page, expected):
    assert re.search(expected, follow(f"docs/guides/{page}.md"))


def test_the_tutorial_on_real_servers(conductor, lakefs):
    repo = lakefs.create_repository()
    exports = "\n".join(f"export {name}={value}" for name, value in (conductor.env | lakefs.env).items())

    try:
        follow(
            "docs/tutorial.md", connect=exports, replace={"my-repo": repo, "shop.daily": repo}, patience=400
        )
    finally:
        for id in conductor.get(f"/workflow/running/perago.watch.{repo}"):
            conductor.request("DELETE", f"/workflow/{id}")

    assert lakefs.files(repo)["report/totals.csv"] == b"jam,13\nscones,8\ntea,17\n"
