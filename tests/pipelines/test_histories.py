"""Skipping changes nothing, and nothing runs that need not: random histories, against a plain model."""

from dataclasses import dataclass, field, replace
from random import Random

import pytest

from perago_runtime.testing import run_workflow
from tests.pipelines.sales import holding, objects, pipeline

DAYS = [f"2026-03-0{number}" for number in range(1, 5)]


@dataclass(frozen=True)
class Branch:
    everything: dict = field(default_factory=dict)
    made: dict = field(default_factory=dict)
    """By day, and for the report, all that decided its last run, and the files that this left."""

    def under(self, prefix):
        return {
            key.removeprefix(prefix): data for key, data in self.everything.items() if key.startswith(prefix)
        }

    def edited(self, key, data):
        return replace(
            self, everything={k: v for k, v in (self.everything | {key: data}).items() if v is not None}
        )


def from_scratch(raw, version, suffix):
    return {name: data.upper() + (version + suffix).encode() for name, data in raw.items()}


def changed(random, branch, history):
    files = [key for key in branch.everything if not key.startswith("_")]
    match random.choice(["input"] * 4 + ["delete", "delete day", "output", "revert", "revert records"]):
        case "input":
            text = random.choice([b"x", b"X", b"y", b"z", b"bad"])
            return branch.edited(f"raw/{random.choice(DAYS)}/{random.choice('ab')}", text)
        case "delete" if files:
            return branch.edited(random.choice(files), None)
        case "delete day":
            day = random.choice(DAYS)
            return branch.edited(f"raw/{day}/a", None).edited(f"raw/{day}/b", None)
        case "output" if outputs := [key for key in files if not key.startswith("raw")]:
            return branch.edited(random.choice([key := random.choice(outputs), key + "2"]), b"by hand")
        case "revert":
            return random.choice(history)
        case "revert records":  # Of only the areas that it has now, so that none becomes an orphan.
            old = random.choice(history)
            records = {
                key: data
                for key, data in old.everything.items()
                if key[0] == "_" and key in branch.everything
            }
            return Branch(
                branch.everything | records, {day: old.made.get(day, now) for day, now in branch.made.items()}
            )
    return branch


@pytest.mark.parametrize("seed", range(6))
def test_a_random_history(seed):
    random, version, suffix = Random(seed), "1", ""
    history = [branch := Branch({f"raw/{day}/a": b"x" for day in DAYS[:3]})]
    nothing = run_workflow(pipeline([]))
    for _ in range(14):
        for _ in range(random.choice([0, 1, 1, 2, 3])):
            branch = changed(random, branch, history)
        version = random.choice("12") if random.random() < 0.15 else version
        suffix = random.choice(["", "!"]) if random.random() < 0.15 else suffix
        on_error = random.choice(["fail", "skip", "skip"])
        raw = {day: files for day in DAYS if (files := branch.under(f"raw/{day}/"))}
        stale = [
            d for d in raw if branch.made.get(d) != (version, suffix, raw[d], branch.under(f"clean/{d}/"))
        ]
        bad = [day for day in stale if b"bad" in raw[day].values()]

        flow = pipeline(calls := [], version, suffix=suffix, on_error=on_error, max_parallel=2)
        run = run_workflow(flow, after=holding(nothing, branch.everything))

        assert sorted(set(calls) - {"report"}) == stale and len(calls) == len(set(calls))
        if (bad and on_error == "fail") or (not raw and branch.under("clean/")):
            assert (run.state, objects(run)) == ("failed", branch.everything)
            continue
        after = Branch(objects(run), {day: made for day, made in branch.made.items() if day in raw})
        for day in DAYS:
            files = after.under(f"clean/{day}/")
            assert files == (
                branch.under(f"clean/{day}/")
                if day in bad
                else from_scratch(raw.get(day, {}), version, suffix)
            )
            if day in stale and day not in bad:
                after.made[day] = version, suffix, raw[day], files
        clean = dict(sorted(after.under("clean/").items()))
        assert after.under("report/") == {"all": b" ".join(clean.values())}
        assert ("report" in calls) == (branch.made.get("report") != (clean, branch.under("report/")))
        assert (run.state, len(run.commits)) == ("finished", int(after.everything != branch.everything))
        after.made["report"] = clean, after.under("report/")
        history.append(branch := after)
