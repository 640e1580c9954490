"""Globs, areas and patterns. The reasoning about globs is checked against matching real paths."""

from itertools import combinations, product
from random import Random

import pytest

from perago_runtime import TaskDefinitionError
from perago_runtime.authoring.places import globs
from perago_runtime.authoring.places.area import Area, Claim, few_starts, meetings
from perago_runtime.authoring.places.templates import Pattern, Places

NAMES = ["a", "b", "c", "aa", "ab", "ba", "bb", "ac", "aba", "abb", "bab"]
PATHS = ["/".join(names) for depth in (1, 2, 3) for names in product(NAMES, repeat=depth)]


def random_area(random):
    def glob():
        return "/".join(
            random.choices(["a", "b", "*", "a*", "*b", "?", "[ab]", "[!a]", "**"], k=random.choice([1, 2]))
        )

    return Area(
        random.choice(["", "a/", "b/"]),
        *(tuple(glob() for _ in range(random.choice(n))) for n in ([0, 1, 2], [0, 0, 1])),
    )


def test_areas_that_share_a_path_meet_and_plain_ones_meet_only_then():
    random = Random(1)
    held = {
        area: {path for path in PATHS if path in area} for area in (random_area(random) for _ in range(70))
    }

    for one, other in combinations(held, 2):
        if held[one] & held[other] or not (one.exclude or other.exclude):
            assert one.meets(other) == bool(held[one] & held[other]), (one, other)


def test_the_sweep_and_a_claim_agree_with_asking_each_area():
    random = Random(2)
    areas = list({random_area(random): None for _ in range(30)})
    owned, read = areas[:20], areas[20:]

    pairs = {(i, j) for i, j in combinations(range(len(areas)), 2) if i < 20 and areas[i].meets(areas[j])}

    assert set(meetings(owned, read)) == pairs
    for some in (areas[:2], areas[2:5]):
        claim = Claim(some)
        assert [p for p in PATHS if p in claim] == [p for p in PATHS if any(p in area for area in some)]
        assert all(path.startswith(tuple(claim.starts())) for path in PATHS if path in claim)


@pytest.mark.parametrize(
    ("one", "other", "meet"),
    [
        (Area("out/", ("**/*.csv",)), Area("out/", ("**/*.json",)), False),
        (Area("out/", (), ("tmp",)), Area("out/tmp/"), False),
        (Area("out/", (), ("*.csv",)), Area("out/", ("a*.csv",)), False),
        (Area("out/", ("a.*",)), Area("out/", ("a.b.*",)), True),
        (Area("out/", ("a",)), Area("out/a/"), True),
        (Area("out/"), Area("out2/"), False),
    ],
)
def test_whether_two_areas_meet(one, other, meet):
    assert one.meets(other) is other.meets(one) is meet


@pytest.mark.parametrize("value", ["*", "a?", "[ab]", "back\\slash", "{day}", "!x", "-"])
def test_a_value_in_a_glob_is_literal(value):
    for glob in ("{name}.jpg", "{name}.*"):
        area = Places(Area("t/", (glob,))).filled({"name": value, "day": "other"}).area

        assert f"t/{value}.jpg" in area and "t/ab.jpg" not in area and "t/a.jpg" not in area
        assert f"t/{value}.jpg".startswith(area.starts()[0])
    assert globs.head(globs.escape(value)) == (value, True)


def test_nobody_owns_hooks_or_records_but_by_name():
    claim = Claim([Area("")], ["_perago/mine", "_lakefs_actions/hook"])

    assert [key in claim for key in ("_perago/mine", "_perago/theirs", "_lakefs_actions/hook")] == [
        True,
        False,
        False,
    ]


def test_many_starts_become_a_few_that_stay_out_of_other_folders():
    starts = [f"{top}/2026-{number:02}/" for top in ("clean", "_perago/clean") for number in range(20)]

    assert few_starts(starts) == ["_perago/clean/2026-", "clean/2026-"]


@pytest.mark.parametrize(
    ("pattern", "exclude", "matched"),
    [
        ("raw/{day}", [], ["raw/03", "raw/_tmp", "raw/x.csv"]),
        ("raw/{day}/", [], ["raw/03", "raw/_tmp"]),
        ("raw/{day}/", ["raw/_*"], ["raw/03"]),
        ("raw/{day}", ["_*", "*.csv"], ["raw/03"]),
        ("raw/{day}.csv", [], ["raw/x.csv"]),
        ("{top}/03/{name}", [], ["raw/03/a", "raw/03/b"]),
    ],
)
def test_what_a_pattern_matches(pattern, exclude, matched):
    keys = ["_perago/03/a", "raw/", "raw/03/a", "raw/03/b/c", "raw/_tmp/a", "raw/x.csv", "raw2/04/a"]

    assert sorted({found[0] for key in keys if (found := Pattern(pattern, exclude).match(key))}) == matched


@pytest.mark.parametrize(
    "pattern", ["raw", "raw/*.csv", "{a}-{b}", "{a}/{a}", "raw/{}", "../{a}", "_perago/{a}"]
)
def test_a_pattern_that_cannot_work_is_refused(pattern):
    with pytest.raises(TaskDefinitionError, match="over"):
        Pattern(pattern)
