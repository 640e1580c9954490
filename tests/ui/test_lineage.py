"""The picture of where a file came from."""

from pathlib import Path

import httpx

from tests.execution.lives import write
from tests.ui.browser import address_of

SOURCE = """
    from typing import Annotated

    @task(workspace=WorkspaceSpec(prefix="report"))
    def report(
        path: Path,
        rows: Annotated[Path, Input("raw", include=["*.csv"])],
        notes: Annotated[Path, Input("raw", include=["*.txt"])],
    ):
        (path / "all").touch()
"""


def test_two_inputs_that_take_different_files_of_one_folder_are_both_drawn(perago):
    write(SOURCE)
    Path("in/raw").mkdir(parents=True)
    for name in ("rows.csv", "notes.txt"):
        Path("in/raw", name).touch()
    assert perago("run", "job.py", "--from", "in").returncode == 0
    address = address_of(perago.spawn("ui", "--listen", "127.0.0.1:0"))

    page = httpx.get(f"{address}/files/local/main/main?path=report/all", timeout=60).text

    assert ("raw/rows.csv" in page, "raw/notes.txt" in page) == (True, True)
