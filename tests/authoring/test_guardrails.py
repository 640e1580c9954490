import pytest

from perago_runtime import (
    GuardrailViolation,
    TaskDefinitionError,
    forbid_glob,
    require_dir,
    require_file,
    require_glob,
)
from perago_runtime.authoring.declaring.guardrails import check_guardrails


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "raw/old").mkdir(parents=True)
    for name in ("raw/a.csv", "raw/b.csv", "raw/old/c.csv"):
        (tmp_path / name).touch()
    return tmp_path


def test_folder_that_meets_its_guardrails_passes(folder):
    guardrails = [
        require_file("raw/a.csv"),
        require_dir("raw/"),
        require_glob("raw/*.csv", min_count=2, max_count=2),
        require_glob("**/*.csv", min_count=3),
        require_glob("none/*", min_count=0),
        forbid_glob("*.csv"),
    ]

    check_guardrails(folder, guardrails, "pre")


@pytest.mark.parametrize(
    ("guardrail", "objection"),
    [
        (require_file("x"), "require_file('x'): it is missing"),
        (require_file("raw"), "it is not a file"),
        (require_dir("raw/a.csv"), "it is not a folder"),
        (require_glob("raw/*.csv", min_count=3), "found 2, needs at least 3"),
        (require_glob("raw/*.csv", max_count=1), "found 2 (raw/a.csv, raw/b.csv), allows at most 1"),
        (forbid_glob("raw/old/**"), "found 1 (raw/old/c.csv), allows none"),
        (lambda folder: (folder / "x").exists(), "returned False"),
    ],
)
def test_violation_says_what_was_found(folder, guardrail, objection):
    with pytest.raises(GuardrailViolation) as caught:
        check_guardrails(folder, [guardrail], "pre")

    assert objection in caught.value.reason


def test_all_violations_are_reported_together_with_the_authors_own(folder):
    async def has_header(path):
        raise ValueError("no header")

    with pytest.raises(GuardrailViolation, match="2 guardrails: .*'x'.*; has_header: ValueError: no header"):
        check_guardrails(folder, [require_file("x"), require_dir("raw"), has_header], "post")


@pytest.mark.parametrize("make", [require_file, require_dir, require_glob, forbid_glob])
@pytest.mark.parametrize("path", ["", "/etc", "../x", "a\\b", None])
def test_guardrail_cannot_look_outside_the_folder(make, path):
    with pytest.raises(TaskDefinitionError):
        make(path)


@pytest.mark.parametrize(
    ("pattern", "counts"), [("*", {"min_count": -1}), ("*", {"min_count": 2, "max_count": 1}), ("**.csv", {})]
)
def test_glob_that_can_never_be_met_is_refused(pattern, counts):
    with pytest.raises(TaskDefinitionError):
        require_glob(pattern, **counts)
