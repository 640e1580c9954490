import shutil

import pytest

from perago_runtime.authoring.places.selection import Selection
from perago_runtime.errors import PeragoError
from tests.workspace.site import Spy, write

FILES = {"d/raw/a.csv": b"a", "d/raw/b.json": b"b", "d/raw/old/c.csv": b"c", "d/logs/": b"", "d/logs/x": b"x"}


@pytest.mark.parametrize(
    ("glob", "matched", "unmatched"),
    [
        ("*.csv", ["a.csv", ".a.csv", "a\n.csv", "parts.csv/0"], ["d/a.csv", "a.CSV", "a.csv\n", "a.csvx"]),
        ("**/*.csv", ["a.csv", "d/.e/a.csv"], ["d/a.json"]),
        ("raw", ["raw", "raw/", "raw/d/a"], ["raw2/a", "d/raw/a"]),
        ("raw/", ["raw/", "raw/a"], ["raw", "raw2/"]),
        ("raw/**", ["raw/", "raw/d/a"], ["raw2/a"]),
        ("202[45]-??", ["2024-01", "2025-12/a"], ["2023-01", "2024-1"]),
        ("!{a,b}|(c)", ["!{a,b}|(c)"], ["a", "c", "d"]),
    ],
)
def test_globs(glob, matched, unmatched):
    paths = matched + unmatched

    assert [path for path in paths if path in Selection(include=[glob])] == matched
    assert [path for path in paths if path in Selection(exclude=[glob])] == unmatched


@pytest.mark.parametrize(
    "spec",
    [{"include": ["raw/*.csv"]}, {"exclude": ["logs", "**/*.json", "raw/old"]}],
    ids=["include", "exclude"],
)
async def test_what_is_left_out_is_neither_fetched_nor_deleted(site, spec):
    await site.commit(FILES)

    seen = await site.attempt(lambda path: shutil.rmtree(path / "raw"), prefix="d", **spec)

    assert (seen.input, seen.downloaded) == ({"raw/a.csv": b"a"}, ["d/raw/a.csv"])
    assert await site.files() == {key: data for key, data in FILES.items() if key != "d/raw/a.csv"}


async def test_excluded_output_is_ignored_whatever_it_is_and_does_not_come_back(site):
    await site.commit(FILES)
    spec = {"prefix": "d", "include": ["raw"], "exclude": ["logs", "**/*.tmp"]}

    def function(path):
        write(path, {"logs/x": b"over theirs", "raw/a.tmp": b"scratch", "raw/new": b"new"})
        (path / "logs/link").symlink_to("x")

    await site.attempt(function, **spec)

    assert await site.files() == FILES | {"d/raw/new": b"new"}
    assert sorted((await site.attempt(**spec)).input) == [
        "raw/a.csv",
        "raw/b.json",
        "raw/new",
        "raw/old/c.csv",
    ]


async def test_a_new_file_that_include_leaves_out_fails_by_name(site):
    head = await site.commit(FILES)

    with pytest.raises(PeragoError, match="'raw/b.json'; 'report.txt'") as raised:
        await site.attempt(
            lambda path: write(path, {"report.txt": b"", "raw/b.json": b""}),
            prefix="d",
            include=["raw/*.csv"],
        )

    assert raised.value.code == "file_not_included"
    assert await site.head() == head


async def test_an_unusable_key_can_be_excluded(site):
    await site.commit({"good": b"1", "junk//a": b"", "junk/../b": b"", "junk/m/": b"bytes"})

    assert (await site.attempt(exclude=["junk"])).input == {"good": b"1"}


async def test_only_what_an_include_could_match_is_listed(local):
    await local.commit(FILES)
    asked = []

    class Listing(Spy):
        def entries(self, commit, prefix=""):
            asked.append(prefix)
            return self.real.entries(commit, prefix)

    seen = await local.attempt(through=Listing, prefix="d", include=["raw/old", "raw/*.json", "logs/x"])

    assert asked == ["d/logs/x", "d/raw/"]
    assert sorted(seen.input) == ["logs/x", "raw/b.json", "raw/old/c.csv"]
