"""The example pipeline, on real servers."""

from pathlib import Path

from tests.support import CHECKOUT

WORKERS = CHECKOUT / "workers"


def test_it_cleans_only_the_day_that_changed(perago, conductor, lakefs):
    sales, finance = lakefs.create_repository(), lakefs.create_repository()
    source = (WORKERS / "daily_sales.py").read_text()
    changes = {"finance/": f"{finance}/", '"daily.': f'"{sales}.', '"sales.daily': f'"{sales}'}
    for old, new in (
        changes | {', watch="raw"': ""}
    ).items():  # A watcher would race the runs that are counted.
        assert old in source
        source = source.replace(old, new)
    Path("daily.py").write_text(source)
    days = {
        str(f.relative_to(WORKERS / "sample_days")): f.read_bytes() for f in WORKERS.glob("sample_days/*/*/*")
    }
    lakefs.commit(sales, "main", days)
    lakefs.commit(finance, "main", {"fx.csv": (WORKERS / "sample_rates/fx.csv").read_bytes()})
    env = conductor.env | lakefs.env
    assert [
        perago(*each, env=env).returncode for each in [("prepare", f"{sales}/main"), ("register", "daily.py")]
    ] == [0, 0]
    worker = perago.spawn("start", "daily.py", "-j", 2, env=env)

    def run(changes):
        lakefs.commit(sales, "main", changes)
        before = len(lakefs.log(sales))
        done = perago("submit", "daily.py", "--on", f"{sales}/main", "--wait", "--json", env=env).json
        ran = done["steps"]["clean"]["parts"]["ran"], not done["steps"]["report"]["up_to_date"]
        return done["result"] or done["reason"], ran, len(lakefs.log(sales)) - before

    day = "raw/2026-03-03/shop.csv"
    assert run({}) == ({"days": 3, "euros": "263.76"}, (3, True), 1)
    assert run({}) == ({"days": 3, "euros": "263.76"}, (0, False), 0)
    assert run({day: days[day].replace(b"South", b" south")}) == (
        {"days": 3, "euros": "263.76"},
        (1, False),
        1,
    )
    assert run({day: days[day].replace(b",3,", b",4,")}) == ({"days": 3, "euros": "279.06"}, (1, True), 1)
    assert (
        "day=2026-03-03: task_terminal: Mend the exports" in run({day: days[day].replace(b",3,", b",x,")})[0]
    )
    assert f"input rates: {finance}/fx.csv" in perago("why", f"{sales}/main", "report", env=lakefs.env).stdout
    assert "process_retired" not in worker.stderr
