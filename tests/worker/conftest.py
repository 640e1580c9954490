from contextlib import closing

import pytest

from tests.worker.stage import Stage


@pytest.fixture
def stage(conductor, perago, tmp_path):
    """For tasks with no folder."""
    with closing(Stage(conductor, perago, tmp_path)) as made:
        yield made


@pytest.fixture
def lake(conductor, lakefs, perago, tmp_path):
    """A stage with a repository."""
    with closing(Stage(conductor, perago, tmp_path, lakefs)) as made:
        yield made
