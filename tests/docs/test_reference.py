"""The reference pages cover what the code has, and the manual builds."""

import re
import subprocess
import sys

import perago_runtime
from perago_runtime.cli import COMMANDS
from perago_runtime.settings import Settings
from perago_runtime.workflows.runs.ledger import _BEFORE_ANY_MERGE
from tests.support import CHECKOUT


def page(name):
    return (CHECKOUT / "docs/reference" / f"{name}.md").read_text()


def test_the_error_codes_in_the_source_are_those_on_their_page():
    source = "\n".join(file.read_text() for file in (CHECKOUT / "perago_runtime").rglob("*.py"))
    raised = set(re.findall(r'\bcode(?:: str)? ?= ?"(\w+)"', source))
    documented = set(re.findall(r"^\| `(\w+)` \|", page("errors"), re.MULTILINE))

    assert raised - documented == set()
    assert {code for code in documented if code not in source} <= {"pre_guardrail", "post_guardrail"}


def test_each_failure_of_an_attempt_is_known_to_come_before_any_merge_or_not():
    """A new code must be put in one list or the other."""
    of_attempts = page("errors").partition("## Workflows")[0]
    may_follow_one = {"twin_delivery", "contended", "outcome_unknown", "budget_spent", "fence_breached"}
    may_follow_one |= {"attempt_stale", "unknown_format", "output_offloaded"}
    may_follow_one |= {"file_changed", "disk_full", "disk_error"}  # A rebase stages again.

    assert set(re.findall(r"^\| `(\w+)` \|", of_attempts, re.MULTILINE)) - _BEFORE_ANY_MERGE == may_follow_one


def test_each_setting_command_and_public_name_is_on_its_page():
    settings = [field.alias for field in Settings.model_fields.values() if field.alias]

    assert [name for name in settings if f"`{name}`" not in page("settings")] == []
    assert [name for name in COMMANDS if not re.search(rf"\| `{name}\b", page("commands"))] == []
    assert [name for name in perago_runtime.__all__ if not re.search(rf"`{name}\b", page("api"))] == []


def test_the_manual_builds_with_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path / "site"]

    built = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)

    assert built.returncode == 0, built.stderr


def test_the_readme_links_to_files_that_exist():
    links = re.findall(r"\]\((?!https?:)([^)#]+)", (CHECKOUT / "README.md").read_text())

    assert links and [link for link in links if not (CHECKOUT / link).exists()] == []
