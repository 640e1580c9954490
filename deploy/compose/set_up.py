"""Wait for both servers, and make a repository with the fence and the sample data.

It runs at each `up`, and leaves the data that it finds alone.
"""

import subprocess
import sys
import time

import lakefs

PATIENCE = 300


def perago(*arguments: str, quietly: bool = False) -> bool:
    command = [sys.executable, "-m", "perago_runtime", *arguments]
    return subprocess.run(command, capture_output=quietly).returncode == 0


def create(repository: str, *, quietly: bool) -> bool:
    try:
        lakefs.repository(repository).create(f"local://{repository}", exist_ok=True)
    except Exception:  # While lakeFS starts, it fails in several ways.
        if not quietly:
            raise
        return False
    return True


def main(repository: str) -> bool:
    give_up = time.monotonic() + PATIENCE
    print("Waiting for lakeFS and Conductor.", flush=True)
    while True:
        quietly = time.monotonic() < give_up  # The last try says what is wrong.
        if create(repository, quietly=quietly) and perago("register", "tasks", quietly=quietly):
            break
        if not quietly:
            return False
        time.sleep(2)
    branch = f"{repository}/main"
    if not perago("prepare", branch):
        return False
    if any(lakefs.repository(repository).branch("main").objects(max_amount=1, prefix="sales/")):
        return True
    return perago("run", "tasks/clean_sales.py", "--from", "tasks/sample_data", "--on", branch)


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1]) else 1)
