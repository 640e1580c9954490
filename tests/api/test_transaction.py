import asyncio
import os

import pytest

from perago_runtime import PeragoError, PublishFenceError, history, transaction


@pytest.fixture(params=["embedded", "lakefs"])
def main(request, monkeypatch, perago):
    if request.param == "embedded":
        return "local/main"
    lakefs = request.getfixturevalue("lakefs")
    for name, value in lakefs.env.items():
        monkeypatch.setenv(name, value)
    location = f"{lakefs.create_repository()}/main"
    assert perago("prepare", location).returncode == 0
    request.addfinalizer(lambda: assert_only_main(lakefs, location))
    return location


def assert_only_main(lakefs, location):
    assert lakefs.branches(location.partition("/")[0]) == ["main"]


def files(location):
    with transaction(location) as tx:
        return {p.relative_to(tx.path).as_posix(): p.read_text() for p in tx.path.rglob("*") if p.is_file()}


def test_edits_are_unseen_until_the_block_ends_and_then_are_one_commit(main):
    with transaction(main, prefix="sales", message="Load prices") as tx:
        (tx.path / "a.csv").write_text("1")
        (tx.path / "b.csv").write_text("2")
        assert (files(main), tx.ref) == ({}, None)

    newest = next(history(main))
    assert files(main) == {"sales/a.csv": "1", "sales/b.csv": "2"}
    assert (newest.id, newest.parent, newest.kind, newest.state) == (
        tx.ref,
        tx.base,
        "transaction",
        "published",
    )
    assert newest.message.startswith("Load prices\n")


def test_an_exception_publishes_nothing_and_goes_on_as_it_was(main):
    with pytest.raises(StopIteration, match="mine"), transaction(main) as tx:
        (tx.path / "a").write_text("1")
        raise StopIteration("mine")

    assert (tx.ref, tx.path.exists(), files(main)) == (None, False, {})


def test_no_change_makes_no_commit(main):
    with transaction(main) as tx:
        pass

    assert tx.ref == tx.base == next(history(main)).id


def test_the_loser_of_a_collision_keeps_its_files(main):
    with pytest.raises(PublishFenceError) as raised, transaction(main) as loser:
        (loser.path / "a").write_text("loser")
        with transaction(main) as winner:
            (winner.path / "a").write_text("winner")

    assert files(main) == {"a": "winner"}
    assert (loser.path / "a").read_text() == "loser"
    assert (raised.value.code, loser.ref) == ("head_moved", None)
    assert str(raised.value).endswith(f"Your files are kept in {loser.path}")


async def test_async_writers_of_separate_prefixes_all_land_with_rebase(main):
    everyone_has_read = asyncio.Barrier(4)

    async def write(name):
        async with transaction(main, prefix=name, on_advance="rebase") as tx:
            (tx.path / "_SUCCESS").touch()
            await everyone_has_read.wait()
        return tx.ref

    refs = await asyncio.gather(*map(write, "abcd"))

    # The plain form, inside a running loop, is what a notebook has.
    assert files(main) == {f"{name}/_SUCCESS": "" for name in "abcd"}
    assert {entry.id for entry in history(main) if entry.kind == "transaction"} == set(refs)


def test_files_that_cannot_be_published_are_kept_too():
    with pytest.raises(PeragoError, match="'link' is a link"), transaction("local/main") as tx:
        (tx.path / "work").write_text("hours of it")
        os.symlink("work", tx.path / "link")

    assert (tx.path / "work").read_text() == "hours of it"


def test_a_transaction_is_used_once():
    with transaction("local/main") as tx:
        pass

    with pytest.raises(PeragoError, match="used once"), tx:
        pass


@pytest.mark.parametrize(
    ("location", "options", "named"),
    [
        ("main", {}, "REPOSITORY/BRANCH"),
        ("local/nope", {}, "nope"),
        ("local/main", {"prefix": "../x"}, "prefix"),
        ("local/main", {"on_advance": "force"}, "rebase"),
    ],
)
def test_a_wrong_argument_is_named(location, options, named):
    with pytest.raises(PeragoError, match=named), transaction(location, **options):
        pass
