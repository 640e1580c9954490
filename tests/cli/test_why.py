"""`perago why` on commits that earlier versions made."""

import pytest

from tests.formats.test_home import home  # noqa: F401


@pytest.mark.parametrize("home", ["home-1"], indirect=True)
@pytest.mark.usefixtures("home")
def test_a_stamp_that_names_no_code_is_not_said_to_be_of_mixed_code(perago):
    assert "code unknown, params" in perago("why", "local/main", "notes/draft", "--ref", "beda762f").stdout
