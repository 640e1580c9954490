"""Turn the exports in `sales/raw/` into uniform files in `sales/clean/`.

Try it with: perago run workers/clean_sales.py --from workers/sample_data --to out
"""

import shutil
from pathlib import Path

from pydantic import BaseModel

from perago_runtime import TaskTerminalError, WorkspaceSpec, forbid_glob, require_glob, task

from .sales_csv import COLUMNS, Format, Sale, csv_files, read_sales, write_csv


class Cleaned(BaseModel):
    files: int
    rows: int
    duplicates: int


@task(
    name="sales.clean",
    description="Normalise raw sales exports and drop repeated orders.",
    owner_email="data@example.com",
    workspace=WorkspaceSpec(
        prefix="sales",
        # A workbook among the exports would be left out of the figures without a word.
        pre=[require_glob("raw/*.csv"), forbid_glob("raw/*.xls*")],
        post=[require_glob("clean/*.csv")],
    ),
    strict_params=True,
)
def clean(path: Path, params: Format) -> Cleaned:
    # Starting afresh withdraws the clean copy of an export that has been removed.
    if (path / "clean").exists():
        shutil.rmtree(path / "clean")

    exports = csv_files(path / "raw")
    seen: dict[str, Sale] = {}
    duplicates = 0
    for export in exports:
        rows = []
        for sale in read_sales(export, params):
            if (earlier := seen.get(sale.order_id)) is None:
                seen[sale.order_id] = sale
                rows.append([getattr(sale, column) for column in COLUMNS])
            elif sale == earlier:
                duplicates += 1
            else:
                raise TaskTerminalError(
                    f"{sale.source}: order {sale.order_id!r} differs from the one at {earlier.source}. "
                    "Remove the wrong row, or give it an id of its own."
                )
        write_csv(path / "clean" / export.name, COLUMNS, rows)
    return Cleaned(files=len(exports), rows=len(seen), duplicates=duplicates)
