import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from perago_runtime import MetricRecorder, TaskContext, TaskDefinitionError
from perago_runtime.authoring.invoke import invoke
from perago_runtime.authoring.loading.finding import load, load_one
from perago_runtime.errors import UsageError

HEADER = "from pathlib import Path\nfrom perago_runtime import task\n"
BROKEN = "raise RuntimeError('must not be imported')"


def module(*functions, top="", body="return None"):
    return HEADER + top + "".join(f"\n@task\ndef {name}(path: Path):\n    {body}\n" for name in functions)


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes files into an empty current directory, and afterwards forgets what was imported from it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    before = set(sys.modules)
    yield write
    for name in [name for name in set(sys.modules) - before if str(tmp_path) in repr(sys.modules[name])]:
        del sys.modules[name]


def names(*targets):
    return [definition.name for definition in load(targets).tasks]


def run(definition):
    return invoke(definition, Path(), None, TaskContext(), MetricRecorder())


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        ("shop.sales", ["sales.clean", "sales.total"]),
        ("shop/sales.py", ["sales.clean", "sales.total"]),
        ("shop.sales:total", ["sales.total"]),
        ("shop/sales.py:sales.total", ["sales.total"]),
        ("shop.sales:plain", ["sales.plain"]),
        ("shop.deep", ["stock"]),
        ("shop/deep/stock.py", ["stock"]),
        ("shop", ["sales.clean", "sales.total", "stock"]),
        (".", ["sales.clean", "sales.total", "stock"]),
        ("shop/:clean", ["sales.clean"]),
    ],
)
def test_every_form_of_target_finds_its_tasks(write, target, expected):
    write(
        {
            "shop/__init__.py": "",
            "shop/sales.py": module("clean", "total", top="def plain(path: Path): ...\n"),
            "shop/deep/__init__.py": "",
            "shop/deep/stock.py": "from ..sales import Path\ndef task(path: Path): ...",
        }
    )

    assert names(target) == expected


def test_task_reached_in_several_ways_counts_once(write):
    write({"jobs/sales.py": module("clean")})

    assert names("jobs.sales", "jobs/sales.py", "jobs", "jobs/sales.py:clean") == ["sales.clean"]


def test_folder_skips_tests_hidden_folders_and_environments(write):
    skipped = [
        "tests/a.py",
        "test_a.py",
        "conftest.py",
        "setup.py",
        ".git/a.py",
        "env/lib/a.py",
        "__main__.py",
    ]
    write({"my-job.v2.py": module("run"), "env/pyvenv.cfg": "", **dict.fromkeys(skipped, BROKEN)})

    assert names(".") == ["my-job_v2.run"]


@pytest.mark.parametrize("cwd_comes_first", [False, True])
def test_files_of_one_name_each_get_their_own_siblings(write, tmp_path, cwd_comes_first):
    if cwd_comes_first:
        sys.path.insert(0, str(tmp_path))
    write({"rates.py": "WHO = 'cwd'"})
    body = "import rates; return {'saw': [WHO, rates.WHO]}"
    for who in "ab":
        write({f"{who}/rates.py": f"WHO = {who!r}"})
        write({f"{who}/job.py": module(who, top="from rates import WHO", body=body)})

    a, b = load(["a/job.py", "b/job.py", "a/job.py"]).tasks

    assert (a.name, b.name) == ("job.a", "job.b")
    for definition, who in ((a, "a"), (b, "b"), (a, "a")):
        assert run(definition) == {"saw": [who, who]}
        assert pickle.loads(pickle.dumps(definition.fn)) is definition.fn


@pytest.mark.parametrize("file", ["json.py", "json/__init__.py"])
def test_file_named_like_a_standard_module_does_not_replace_it(write, file):
    write({file: module("dump", top="import json", body="return {'text': json.dumps(1)}")})

    definition = load_one(file)

    assert (definition.name, run(definition)) == ("json.dump", {"text": "1"})
    assert sys.modules["json"] is json


def test_another_process_gives_the_same_names(write):
    write({"a/json.py": module("one"), "b/json.py": module("two")})
    script = f"from {load.__module__} import load; print(*(t.name for t in load('ab').tasks))"
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}

    there = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)

    assert there.split() == names("a", "b") == ["json.one", "json.two"]


def test_two_tasks_of_one_name_are_refused_with_both_places(write):
    write({"a/job.py": module("run"), "b/job.py": module("run")})

    with pytest.raises(TaskDefinitionError, match=r"'job.run': .*a/job.py:\d+ and .*b/job.py:\d+"):
        load(["a", "b"])


def test_without_targets_the_installed_entry_points_are_loaded(write, tmp_path):
    with pytest.raises(UsageError, match="perago.tasks"):
        load([])
    write(
        {
            "site/plugin.py": module("one", "two"),
            "site/plugin-1.dist-info/METADATA": "Name: plugin\nVersion: 1\n",
            "site/plugin-1.dist-info/entry_points.txt": "[perago.tasks]\nmine = plugin:two\n",
        }
    )
    sys.path.append(str(tmp_path / "site"))

    assert names() == ["plugin.two"]


@pytest.mark.parametrize(
    ("target", "hint"),
    [
        ("shop/sale.py", "Did you mean 'shop/sales.py'"),
        ("shop.sale", "Did you mean 'shop.sales'"),
        ("shopp.sales", "Did you mean 'shop.sales'"),
        ("shop.sales:claen", "Did you mean 'clean'"),
        ("shop.sales:zzz", "It has: sales.clean"),
        ("shop.sales:task", "no task or function"),
        ("shop.sales.clean", "no Python file"),
        ("shop/empty.py", "holds no tasks"),
        ("shop/empty.py/x", "no Python file"),
        ("data/", "holds no task modules"),
        ("no/such.py", "A target is"),
        ("", "A target is"),
    ],
)
def test_unknown_target_gets_a_hint(write, target, hint):
    write({"shop/__init__.py": "", "shop/sales.py": module("clean"), "shop/empty.py": HEADER, "data/a": ""})

    with pytest.raises(UsageError, match=hint) as caught:
        load([target])

    assert caught.value.code == "unknown_target"


@pytest.mark.parametrize("target", ["bad", "bad.py"])
@pytest.mark.parametrize(
    ("source", "gist"),
    [
        ("import not_installed_anywhere", "ModuleNotFoundError"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        (HEADER + "@task\ndef f(x): ...", "'x' has no annotation"),
    ],
)
def test_module_that_raises_shows_only_the_authors_frames(write, target, source, gist):
    write({"bad.py": source})

    with pytest.raises(TaskDefinitionError) as caught:
        load([target])

    first, *rest = caught.value.reason.splitlines()
    assert caught.value.code == ("invalid_definition" if "@task" in source else "import_failed")
    assert gist in first
    assert ["bad.py" in line for line in rest if line.startswith("  File")] == [True]


def test_one_task_is_the_modules_own_or_the_choices_are_listed(write):
    write({"many.py": module("a", "b"), "single.py": module("c", top="from many import a")})

    assert load_one("single.py").name == "single.c"
    with pytest.raises(UsageError, match="Choose one: many.py:many.a, many.py:many.b"):
        load_one("many.py")
