import re
from pathlib import Path

from perago_runtime import MetricRecorder, TaskContext, build_taskdef
from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.authoring.invoke import invoke

GUIDE = Path(__file__).parents[2] / "docs/guides/writing-tasks.md"


def test_examples_in_the_guide_work(tmp_path):
    names = {"__name__": __name__}
    for example in re.findall(r"```python.*?\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL):
        exec(example, names)
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/a.csv").write_text("a,1\n\nb,2\n")

    result = invoke(definition_of(names["clean"]), tmp_path, None, TaskContext(), MetricRecorder())

    assert result == {"rows": 2}
    assert (tmp_path / "clean.csv").read_text() == "a,1\nb,2\n"
    assert build_taskdef(names["count"])["retryCount"] == 5
