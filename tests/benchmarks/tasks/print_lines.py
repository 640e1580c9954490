"""Prints lines of 200 bytes."""

import os

from perago_runtime import task


@task(name=os.environ["BENCH_TASK"], owner_email="bench@example.com")
def print_lines(params: dict) -> None:
    for number in range(params["lines"]):
        print(f"{number:199}")
