import json
from pathlib import Path

import pydantic
import pytest

from tests.support import CHECKOUT

TWO = (
    "from perago_runtime import task\n@task(name='é b')\ndef one(path, params): pass\n"
    "@task\ndef two(params: dict): pass\n"
)


@pytest.mark.skipif(
    f"pydantic=={pydantic.VERSION}\n" not in (CHECKOUT / "requirements/dev.txt").read_text(),
    reason="taskdefs/ has the locked pydantic's schemas, and other versions write a Decimal differently",
)
def test_the_definitions_in_taskdefs_are_those_of_the_examples(perago):
    done = perago("extract", "workers", "-o", "taskdefs", "--check", "--strict", "--json", cwd=CHECKOUT)

    assert done.json["stale"] == [], "Run `perago extract workers -o taskdefs`."
    assert {CHECKOUT / file for file in done.json["files"]} == set((CHECKOUT / "taskdefs").rglob("*.json"))


def test_extract_writes_a_file_or_a_folder_and_check_finds_what_is_stale(perago):
    Path("jobs.py").write_text(TWO)

    perago("extract", "jobs.py", "-o", "all.json")
    perago("extract", "jobs.py:two", "--output", "defs/two.json")
    stale = perago("extract", "jobs.py", "-o", "defs", "--check")

    assert [each["name"] for each in json.loads(Path("all.json").read_text())] == ["é b", "jobs.two"]
    assert json.loads(Path("defs/two.json").read_text())["name"] == "jobs.two"
    assert (stale.returncode, len(list(Path("defs").iterdir()))) == (1, 1)


def test_strict_turns_a_warning_into_a_failure_that_registers_nothing(perago):
    Path("jobs.py").write_text(TWO)

    lenient, strict = perago("check", "jobs.py", "--json"), perago("check", "jobs.py", "--strict")

    assert (lenient.returncode, len(lenient.json["warnings"]), strict.returncode) == (0, 1, 1)
    assert perago("register", "jobs.py", "--strict").returncode == 1
    assert "would register" in perago("register", "jobs.py", "--dry-run").stdout
    assert "not registered" in perago("submit", "jobs.py:two").stderr
