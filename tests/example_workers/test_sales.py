"""The example tasks, called as the plain functions that they are."""

import codecs
import shutil
from decimal import Decimal

import pytest
from pydantic import ValidationError

from perago_runtime import TaskTerminalError
from tests.support import CHECKOUT
from workers.check_sales import Limits, check
from workers.clean_sales import Cleaned, clean
from workers.sales_csv import Format
from workers.summarise_sales import Params, summarise

HEADER = "order_id,date,region,product,quantity,unit_price\n"
ROW = "A-1,2025-02-01,NORTH,Café,2,1249.50\n"
PLAIN = HEADER + ROW


@pytest.fixture
def samples(tmp_path):
    return shutil.copytree(CHECKOUT / "workers" / "sample_data", tmp_path / "sales")


@pytest.fixture
def cleaned(tmp_path):
    """Cleans one export, and returns the clean file's text."""

    def run(export, **params):
        (tmp_path / "raw").mkdir(exist_ok=True)
        (tmp_path / "raw" / "x.csv").write_bytes(export.encode() if isinstance(export, str) else export)
        clean(tmp_path, Format(**params))
        return (tmp_path / "clean" / "x.csv").read_bytes().decode()

    return run


def test_the_samples_are_cleaned_checked_and_summarised(samples):
    assert clean(samples, Format()) == Cleaned(files=2, rows=9, duplicates=2)
    report = check(samples, Limits())
    summary = summarise(samples, Params())

    assert (report.rows, str(report.first_date), str(report.last_date)) == (9, "2025-01-06", "2025-02-26")
    assert (summary.groups, summary.orders, summary.revenue) == (3, 9, Decimal("1955.25"))
    assert (samples / "summary.csv").read_text().splitlines() == [
        "region,orders,units,revenue",
        "NORTH,4,30,365.00",
        "SOUTH,3,29,213.25",
        "WEST,2,3,1377.00",
    ]


def test_sales_can_be_totalled_by_month(samples):
    clean(samples, Format())
    summarise(samples, Params(by="month"))

    assert (samples / "summary.csv").read_text().splitlines()[1:] == [
        "2025-01,5,32,1562.00",
        "2025-02,4,30,393.25",
    ]


def test_the_clean_files_follow_the_exports(samples):
    clean(samples, Format())
    (samples / "raw" / "2025-02.csv").rename(samples / "raw" / "FEB.CSV")

    clean(samples, Format())

    assert sorted(file.name for file in (samples / "clean").iterdir()) == ["2025-01.csv", "FEB.CSV"]
    assert check(samples, Limits()).rows == 9


SAME_DATA = {
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "padding": PLAIN.replace(",", " , "),
    "trailing delimiters": PLAIN.replace("\n", ",,\n"),
    "blank rows": f"\n{HEADER}\n,,,,,\n{ROW}  \n",
    "title": f"Sales, February\n\n{PLAIN}",
    "header case": HEADER.upper().replace("_", " ") + ROW,
    "joined exports": f"{PLAIN}\ufeff{PLAIN}",
    "other columns": f'"Note, if any",{HEADER}"two\nlines",{ROW}',
    "region as typed": PLAIN.replace("NORTH", "Ｎorth."),
    "decomposed accent": PLAIN.replace("é", "e\u0301"),
}


@pytest.mark.parametrize("export", SAME_DATA.values(), ids=SAME_DATA)
def test_the_way_a_file_was_saved_makes_no_difference(cleaned, export):
    assert cleaned(export) == PLAIN


@pytest.mark.parametrize(
    ("export", "complaint", "params"),
    [
        (PLAIN.encode("cp1252"), r"line 2: b'\\xe9'.* encoding", {"encoding": "cp1252"}),
        (PLAIN.encode("utf-16-le"), "line 2: .* encoding", {"encoding": "utf-16-le"}),
        (
            PLAIN.replace("2025-02-01", "01/02/2025"),
            "line 2: date '01/02/2025'.* date_format",
            {"date_format": "%d/%m/%Y"},
        ),
        (
            PLAIN.replace(",", ";").replace("1249.50", "1.249,5"),
            "line 2: unit_price '1.249,5'.* decimal_mark",
            {"decimal_mark": ",", "thousands_separator": "."},
        ),
    ],
    ids=["code page", "unmarked utf-16", "date", "decimal comma"],
)
def test_an_ambiguous_file_is_refused_until_a_parameter_settles_it(cleaned, export, complaint, params):
    with pytest.raises(TaskTerminalError, match=f"raw/x.csv, {complaint}"):
        cleaned(export)

    assert cleaned(export, **params) == PLAIN


def test_a_code_page_does_not_garble_the_files_that_are_utf8(cleaned):
    assert cleaned(PLAIN, encoding="cp1252") == PLAIN


@pytest.mark.parametrize(
    ("export", "complaint"),
    [
        ("", "raw/x.csv is empty"),
        (ROW, "line 1: the header .* must name order_id"),
        (PLAIN.replace("region", "area"), "line 1: .* must name region exactly once"),
        (f"Date,{HEADER}", "line 1: .* must name date exactly once"),
        (PLAIN.replace("1249.50", "1.249"), "line 2: unit_price '1.249'"),
        (PLAIN.replace("1249.50", "NaN"), "line 2: unit_price 'NaN'"),
        (PLAIN.replace("1249.50", "1249,50"), "line 2: .* does not fit the header's 6 columns"),
        (PLAIN.replace(",2,", ",2.5,"), "line 2: quantity '2.5' is not a whole number"),
        (PLAIN.replace("02-01", "02-30"), "line 2: date '2025-02-30'"),
        (f"{PLAIN}\nTotal,,,,2,1249.50\n", "line 4: date '' is empty"),
        (PLAIN.replace("Café", '"Café') + ROW, "line 2: .* Close each quote"),
        (PLAIN + ROW.replace(",2,", ",3,"), "line 3: order 'A-1' differs from the one at raw/x.csv, line 2"),
    ],
)
def test_bad_data_is_refused_by_line_and_value(cleaned, export, complaint):
    with pytest.raises(TaskTerminalError, match=complaint):
        cleaned(export)


@pytest.mark.parametrize(
    "params",
    [{"encoding": "ansi-ish"}, {"date_format": "DD/MM/YYYY"}, {"thousands_separator": "."}],
    ids=lambda params: next(iter(params)),
)
def test_a_format_that_cannot_work_is_refused(params):
    with pytest.raises(ValidationError):
        Format(**params)


def test_the_gate_names_implausible_rows(cleaned, tmp_path):
    cleaned(PLAIN + "A-2,2025-02-02,WEST,Jug,0,5\n")

    with pytest.raises(TaskTerminalError, match="line 2: unit_price 1249.50 .*line 3: quantity 0"):
        check(tmp_path, Limits(max_unit_price=1000))


def test_the_gate_refuses_exports_with_no_rows(cleaned, tmp_path):
    cleaned(HEADER)

    with pytest.raises(TaskTerminalError, match="holds 0 rows"):
        check(tmp_path, Limits())
