"""Commits share their trees, and each still holds exactly what was put into it."""

import random
import sqlite3
from contextlib import closing

import pytest

from perago_runtime.backends.embedded.store import EmbeddedStore
from perago_runtime.backends.embedded.trees import Trees
from perago_runtime.ports.store import Entry


@pytest.fixture
def connection():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("CREATE TABLE nodes (id TEXT PRIMARY KEY, content TEXT NOT NULL)")
        yield connection


async def test_thirty_tiny_edits_beside_5000_files_cost_less_than_one_more_tree(tmp_path):
    store = EmbeddedStore(tmp_path, durable=False)
    repository = store.repository("local")

    async def commit(files):
        await repository.upload("main", files)
        await repository.commit("main", "edit")
        await store.close()  # Empties the write-ahead log.
        return (tmp_path / "store.db").stat().st_size

    first = await commit({f"data/part-{n:05}.csv": b"" for n in range(5000)})
    sizes = [await commit({f"data/part-{n * 150:05}.csv": b"%d" % n}) for n in range(30)]

    assert sizes[-1] - first < 400_000


@pytest.mark.parametrize("seed", range(5))
def test_any_history_lists_finds_and_diffs_as_plain_dicts_would(connection, seed):
    chance, trees = random.Random(seed), Trees(connection)
    word = lambda most: "".join(chance.choices("ab/é\uffff😀", k=chance.randint(1, most)))  # noqa: E731
    versions = [(trees.empty(), {})]
    for _ in range(25):
        base, old = chance.choice(versions[-3:])
        doomed = chance.choice(["", word(1), word(2), word(3), word(3)])
        changes = {key: None for key in [*old, word(5)] if key.startswith(doomed)}
        for key in (word(6) for _ in range(chance.choice([0, 1, 40, 3000]))):
            changes[key] = Entry(key, 1, chance.choice("xy"))
        tree, new = trees.changed(base, changes), {k: v for k, v in (old | changes).items() if v}
        versions.append((tree, new))

        other, theirs = chance.choice(versions)
        for prefix in ("", word(1), word(3)):
            keys = sorted((key for key in new | theirs if key.startswith(prefix)), key=str.encode)
            assert list(trees.entries(tree, prefix)) == [new[key] for key in keys if key in new]
            differing = [key for key in keys if new.get(key) != theirs.get(key)]
            assert [each.key for each in trees.diff(other, tree, prefix)] == differing
        assert all(trees.find(tree, key) == new.get(key) for key in list(changes)[::7])


def test_a_prefix_and_a_diff_read_a_few_nodes_of_a_large_tree(connection):
    trees = Trees(connection)
    old = trees.changed(trees.empty(), {f"{n}/a": Entry(f"{n}/a", 1, "x") for n in range(20_000)})
    new = trees.changed(old, {"777/b": Entry("777/b", 1, "y")})
    connection.set_trace_callback((statements := []).append)

    assert [entry.key for entry in Trees(connection).entries(new, "777/")] == ["777/a", "777/b"]
    assert [each.key for each in Trees(connection).diff(old, new)] == ["777/b"]
    assert len(statements) < 15


def test_the_same_object_stored_again_keeps_its_time(connection):
    trees = Trees(connection)
    tree = trees.changed(trees.empty(), {"a": Entry("a", 1, "x", modified=5)})

    assert trees.changed(tree, {"a": Entry("a", 1, "x", modified=9)}) == tree


async def test_files_stored_together_share_a_time_and_the_next_ones_are_later(tmp_path):
    store = EmbeddedStore(tmp_path, durable=False)
    repository = store.repository("local")
    for files in ({"a": b"1", "b": b"2"}, {"c": b"3"}):
        await repository.upload("main", files)

    a, b, c = [entry.modified async for entry in repository.entries(await repository.commit("main", "m"))]

    await store.close()
    assert a == b < c
