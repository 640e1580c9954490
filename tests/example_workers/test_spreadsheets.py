"""What the examples write is safe to open in a spreadsheet, and what one saves can be read."""

import csv
from pathlib import Path

import pytest

from perago_runtime import TaskTerminalError
from workers.clean_sales import clean
from workers.publish_sales import regions
from workers.sales_csv import COLUMNS, Format, read_clean_sales
from workers.summarise_sales import Params, summarise

HERE = Path()
SALE = dict(zip(COLUMNS, ("A-1", "2025-02-01", "NORTH", "Jug", "2", "18.50"), strict=True))


def cleaned(form=None, **changes):
    Path("raw").mkdir(exist_ok=True)
    with Path("raw/x.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([COLUMNS, (SALE | changes).values()])
    clean(HERE, Format(**form or {}))
    return first_row("clean/x.csv")


def first_row(name):
    with Path(name).open(encoding="utf-8", newline="") as file:
        return next(csv.DictReader(file))


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-1+1", "@SUM(A1)", '=IF(A1,"B","C")', "-5"])
def test_text_that_looks_like_a_formula_is_marked_as_text_in_every_file_and_nowhere_else(text):
    row = cleaned(order_id=text, region=text, product=f"\t {text}")
    summarise(HERE, Params(by="product"))
    regions(HERE, HERE)

    assert row == SALE | dict.fromkeys(("order_id", "region", "product"), f"'{text}")
    assert first_row("summary.csv")["product"] == first_row("revenue.csv")["region"] == f"'{text}"
    assert [sale.product for sale in read_clean_sales(HERE)] == [text]


def test_a_full_width_sign_is_marked_too():
    assert cleaned(product="＝1+1")["product"] == "'＝1+1"


@pytest.mark.parametrize("text", ["'=1+1", "''=1+1", "'t Hoekje", "1+1=2"])
def test_text_that_is_safe_already_is_written_as_it_came(text):
    assert cleaned(product=text)["product"] == text


def test_a_negative_number_stays_a_number():
    assert cleaned(quantity="-2", unit_price="-1.85E1") == SALE | {"quantity": "-2", "unit_price": "-18.50"}


@pytest.mark.parametrize("price", ["1.850E+01", "1.85e1", "1850E-2", ".185E2", "18.5000", "+18.5"])
def test_a_number_may_be_spelled_in_any_way_that_has_one_meaning(price):
    assert cleaned(quantity="2.000E+00", unit_price=price) == SALE


def test_an_exponent_goes_with_a_decimal_comma():
    assert cleaned({"decimal_mark": ",", "thousands_separator": "."}, unit_price="1,850E+01") == SALE


@pytest.mark.parametrize(
    "price", ["1.8505E+01", "1E+12", "1E+999999999", "1E-999", "E5", "1E", "18.500", "."]
)
def test_a_number_that_is_too_fine_too_large_or_ambiguous_is_refused(price):
    with pytest.raises(TaskTerminalError, match="line 2: unit_price .* is not a number like"):
        cleaned(unit_price=price)
