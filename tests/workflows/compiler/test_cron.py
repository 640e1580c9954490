"""A schedule fires when cron would."""

from datetime import UTC, datetime
from random import Random

import pytest
from croniter import croniter

from perago_runtime import TaskDefinitionError, Workflow
from perago_runtime.authoring.declaring.timing import check_cron
from perago_runtime.workflows.compiler.doubts import workflow_warnings
from tests.workflows.parts import act

WEEKS = [
    "*/2",
    "*/3",
    "1/2",
    "0/3",
    "7/2",
    "SUN/2",
    "SAT-SUN",
    "FRI-MON",
    "5-7",
    "0-7",
    "7-2",
    "0-3",
    "1-7/2",
]
WEEKS += ["0-6/2", "MON-FRI", "mon-sun/2", "0", "7", "sun,wed", "6,0-1", "2-5/2,SUN"]


def lines():
    random = Random(0)

    def field(low, high):
        first = random.randint(low, high - 1)
        last, step = random.randint(first + 1, high), random.randint(2, 9)
        spans = ["*", f"{first}", f"{first}-{last}", f"*/{step}", f"{first}-{last}/{step}", f"{first}/{step}"]
        return random.choice([*spans, f"{first},{last}"])

    yield from (f"0 9 * * {week}" for week in WEEKS)
    for _ in range(100):
        day, week = random.choice([(field(1, 28), "*"), ("*", field(0, 6))])
        minute, hour = random.choice([(field(0, 59), "3"), ("0", field(0, 23)), ("5", "5"), ("5", "5")])
        yield f"{minute} {hour} {day} {field(1, 12)} {week}"


def test_conductor_fires_at_the_times_that_a_cron_library_gives(conductor):
    wrong = []
    for line in lines():
        query = {"cronExpression": f"0 {check_cron(line)}", "limit": 5}
        first, *rest = conductor.get("/scheduler/nextFewSchedules", params=query)
        cron = croniter(line, datetime.fromtimestamp(first / 1000 - 1, UTC))
        if [first, *rest] != [round(1000 * cron.get_next()) for _ in range(1 + len(rest))] or not rest:
            wrong.append(line)

    assert wrong == []


@pytest.mark.parametrize("week", WEEKS)
def test_days_of_the_week_are_spelled_out_where_conductor_would_count_them_otherwise(week):
    ours = check_cron(f"0 9 * * {week}")

    assert croniter.expand(ours)[0] == croniter.expand(f"0 9 * * {week}")[0]
    assert "/" not in ours


@pytest.mark.parametrize(
    ("line", "fires"),
    [("0 0 30 2 *", False), ("0 0 31 4,JUN *", False), ("0 0 29 2 *", True), ("0 0 31 2-3 *", True)],
)
def test_a_day_that_never_comes_draws_a_warning(line, fires):
    flow = Workflow("a", schedule=line)
    flow.step(act)

    assert ["never fires" in warning for warning in workflow_warnings(flow)] == [True] * (not fires)


@pytest.mark.parametrize("line", ["0 5-2 * * *", "0 0 * * 8", "0 0 * * MON-", "0 0 * * 1,,2", "0 0 0 * *"])
def test_a_field_that_means_nothing_is_refused(line):
    with pytest.raises(TaskDefinitionError, match="is not a"):
        check_cron(line)
