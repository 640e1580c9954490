from pathlib import Path

import pytest

from perago_runtime import PeragoError
from perago_runtime.cli.params import read_params
from tests.support.encodings import SAVED_AS, UNMARKED

EXPECTED = {"city": "Zürich", "note": "a\nb ${c}\n", "day": "2025-01-31", "limits": [1, 2.5], "on": True}
FILES = {
    "p.json": '{"city": "Zürich",\n'
    '"note": "a\\nb ${c}\\n", "day": "2025-01-31", "limits": [1, 2.5], "on": true}\n',
    "p.YML": "city: Zürich\nnote: |\n  a\n  b ${c}\nday: 2025-01-31\nlimits: [1, 2.5]\non: true\n",
    "p.toml": 'city = "Zürich"\nnote = """\na\nb ${c}\n"""\nday = 2025-01-31\nlimits = [1, 2.5]\non = true\n',
}


def read(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_params(f"@{name}")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_a_file_means_the_same_however_it_was_saved(name, saved_as):
    assert read(name, SAVED_AS[saved_as](FILES[name])) == EXPECTED


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("saved_as", UNMARKED)
def test_an_encoding_that_is_not_marked_is_never_guessed(name, saved_as):
    with pytest.raises(PeragoError, match="Save the file as UTF-8"):
        read(name, UNMARKED[saved_as](FILES[name]))


def test_yaml_leaves_to_the_model_what_only_looks_like_a_number_or_a_boolean():
    text = "country: NO\nzip: 0123\ntime: 1:30\nbig: 1e3\nnothing:\n"
    text += "7: seven\nbase: &b {x: 1, y: 1}\nmore: {<<: *b, y: 2}"

    assert read("p.yaml", text) == {
        "country": "NO",
        "zip": "0123",
        "time": "1:30",
        "big": 1000.0,
        "nothing": None,
        "7": "seven",
        "base": {"x": 1, "y": 1},
        "more": {"x": 1, "y": 2},
    }


def doubling(item):
    return "a0: &a0 {x: y}\n" + "".join(f"a{n + 1}: &a{n + 1} {item.format(f'*a{n}')}\n" for n in range(50))


def test_a_chain_of_yaml_merges_does_not_double_at_each_link():
    assert read("p.yaml", doubling("{{<<: [{0}, {0}]}}"))["a50"] == {"x": "y"}


REFUSED = {
    "repeated key": ("p.json", '{"a": 1, "a": 2}', "'a' is given twice"),
    "repeated yaml key": ("p.yaml", "a: 1\na: 2", "'a' is given twice"),
    "nan": ("p.json", '{"a": NaN}', "no nan"),
    "overflow": ("p.json", '{"a": 1e999}', "no inf"),
    "list": ("p.json", "[1]", "names and their values"),
    "empty": ("p.toml", "\n", "is empty"),
    "comment": ("p.json", "// mine\n{}", "line 1.*no comments"),
    "curly quotes": ("p.json", "{“a”: 1}", "curly quotes"),
    "tab": ("p.yaml", "a:\n\tb: 1", "line 2"),
    "python tag": ("p.yaml", "a: !!python/object:os.system {}", "tag"),
    "yaml by another name": ("p.txt", "a: 1", "ends in .yaml"),
    "deep": ("p.json", '{"a":' * 70 + "1" + "}" * 70, "64"),
    "very deep": ("p.json", "[" * 200_000, "64 levels"),
    "very deep yaml": ("p.yaml", "a: " + "[" * 5_000, "64 levels"),
    "very deep toml": ("p.toml", "a = " + "[" * 200_000, "64 levels"),
    "circular": ("p.yaml", "a: &a [*a]", "64 levels"),
    "large": ("p.json", '{"a": "' + "x" * 4_000_000 + '"}', "3 MiB"),
    "very large": ("p.json", " " * 9_000_000, "8 MiB"),
    "aliases": ("p.yaml", doubling("[{0}, {0}]"), "3 MiB"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_params_is_refused_with_the_cause(case):
    name, text, cause = REFUSED[case]

    with pytest.raises(PeragoError, match=cause):
        read(name, text)


def test_inline_json_that_lost_its_quotes_to_the_shell_gets_an_example():
    with pytest.raises(PeragoError, match="both kinds of quotes"):
        read_params("{word: tea}")
