import pytest

from perago_runtime.backends.lakefs.globs import action_matches, rule_matches
from perago_runtime.errors import Rejected
from tests.support import async_eventually

BRANCHES = ["main", "prod", "Main", "rel-1", "rel-x", "rel-"]
RULES = {
    "{main,prod}": ["main", "prod"],
    "{m*,rel-{1,2}}": ["main", "rel-1"],
    "rel-[!0-9]": ["rel-x"],
    "rel-[^1]": ["rel-1"],
    "[Mm]ai?": ["main", "Main"],
    "ma\\in": ["main"],
    "main,prod": [],
    "r**": ["rel-1", "rel-x", "rel-"],
}


@pytest.mark.parametrize("pattern", RULES)
async def test_a_rule_covers_just_the_branches_on_which_lakefs_refuses_a_commit(lakefs, connect, pattern):
    name = lakefs.create_repository()
    lakefs.put(f"/repositories/{name}/settings/branch_protection", json=[{"pattern": pattern}])
    repository = connect(lakefs.env, name).repository
    for branch in BRANCHES:
        await repository.create_branch(branch, await repository.head("main"))

    async def agrees():  # lakeFS caches its rules for a few seconds.
        refused = []
        for branch in BRANCHES:
            try:
                await repository.commit(branch, "direct")
            except Rejected:
                refused.append(branch)
        return refused == RULES[pattern]

    assert [branch for branch in BRANCHES if await repository.is_protected(branch)] == RULES[pattern]
    await async_eventually(agrees, interval=0.5)


@pytest.mark.parametrize(
    ("pattern", "matched"),
    [("{main,prod}", []), ("rel-[^0-9]", ["rel-x"]), ("rel-[!1]", ["rel-1"]), ("[a-mM]*", ["main", "Main"])],
)
def test_an_actions_branches_have_a_dialect_of_their_own(pattern, matched):
    assert [branch for branch in BRANCHES if action_matches(pattern, branch)] == matched


@pytest.mark.parametrize("pattern", ["rel-[", "[]", "[z-a]", "[a-z0-9]"])
def test_a_malformed_rule_is_told_from_one_that_matches_nothing(pattern):
    with pytest.raises(ValueError):
        rule_matches(pattern, "main")
