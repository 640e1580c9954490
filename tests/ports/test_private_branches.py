import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perago_runtime.ports.names import check_branch
from perago_runtime.ports.private_branches import PrivateBranch

# Branches outlive the release that made them, and a later one must still be able to sweep them.
NAME = "perago-stage-b3a9-t_2e1-1760000000-ff-418d3ef7"


def test_a_name_says_whose_branch_it_is():
    assert PrivateBranch.parse(NAME) == PrivateBranch("stage", "b3a9-t.1", 1_760_000_000, 255)


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.builds(
        PrivateBranch,
        st.sampled_from(["stage", "run", "scratch"]),
        st.text() | st.text("-_%2e1 "),
        st.integers(0, 2**40),
        st.integers(0, 2**48),
    )
)
def test_any_owner_gives_a_legal_name_that_reads_back(branch):
    check_branch(branch.name)

    assert PrivateBranch.parse(branch.name) == branch


@pytest.mark.parametrize(
    "name",
    [
        "main",
        "perago-notes",
        "perago-stage-mine-1760000000-ff-00000000",
        f"{NAME}-copy",
        NAME.replace("1760000000", "1760000001"),
        NAME.replace("1760000000", "9" * 5000),
    ],
    ids=lambda name: name[:50],
)
def test_a_persons_branch_is_not_taken_for_ours(name):
    assert PrivateBranch.parse(name) is None
