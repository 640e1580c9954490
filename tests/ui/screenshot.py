"""`make screenshot`: runs the demo, and takes a picture of its branch."""

import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from tests.support.cli import Perago
from tests.ui.browser import address_of, chromium

CHECKOUT = Path(__file__).parents[2]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, closing(Perago(logs=Path(folder))) as perago:
        subprocess.run(
            [sys.executable, "-m", "examples.demo", home := f"{folder}/home"], cwd=CHECKOUT, check=True
        )
        server = perago.spawn("ui", "--embedded", "--listen", "127.0.0.1:0", env={"PERAGO_HOME": home})
        with chromium() as browser:
            page = browser.new_page(viewport={"width": 1100, "height": 780})
            page.goto(f"{address_of(server)}/branches/local/main")
            page.screenshot(path=sys.argv[1])
