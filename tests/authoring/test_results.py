"""A result fits its own type, however it was made."""

import dataclasses
import enum
import subprocess
import sys
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pydantic
import pytest
from pydantic import (
    AfterValidator,
    Base64Str,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    HttpUrl,
    Json,
    PlainSerializer,
    PlainValidator,
    RootModel,
    SecretStr,
    SerializeAsAny,
    SkipValidation,
    WrapValidator,
    computed_field,
    create_model,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)
from typing_extensions import TypedDict

from perago_runtime import PeragoError
from perago_runtime.authoring.codecs.values import ParamsCodec, ResultCodec
from tests.support import CHECKOUT

Count = Annotated[int, Field(ge=0)]


class R(BaseModel):
    n: Count


class Twin(BaseModel):
    n: int


class Wider(R):
    m: Count = 0


class Lenient(BaseModel):
    other: int = 0


@dataclasses.dataclass(slots=True)
class Plain:
    n: Count


@pydantic.dataclasses.dataclass
class Checked:
    n: Count


class Typed(TypedDict):
    n: Count


class Pair(NamedTuple):
    n: Count


class Tree(BaseModel):
    n: Count = 0
    children: list["Tree"] = []


class Cat(R):
    kind: Literal["cat"] = "cat"


class Dog(R):
    kind: Literal["dog"] = "dog"


class Span(BaseModel):
    start: int
    end: int

    @model_validator(mode="after")
    def in_order(self):
        if self.start > self.end:
            raise ValueError("it ends before it starts")
        return self


class Colour(enum.Enum):
    RED = "red"


def assigned(value, **fields):
    for name, item in fields.items():
        setattr(value, name, item)
    return value


def holder(kind, **config):
    return create_model("Holder", x=(kind, ...), __config__=ConfigDict(**config))


def refusal(kind, value):
    with pytest.raises(PeragoError) as raised:
        ResultCodec(kind).encode(value)
    assert raised.value.code == "bad_result"
    return raised.value.reason


def even(n):
    assert n % 2 == 0, "it is odd"
    return n


def percent(ratio):
    assert ratio <= 1
    ratio *= 100
    return ratio


def only_text(text):
    if not isinstance(text, str):
        raise ValueError("it must be text")
    return text.split(",")


BAD = R.model_construct(n=-5)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (R, assigned(R(n=0), n=-5)),
        (R, BAD),
        (R, R.model_construct()),
        (R, R(n=0).model_copy(update={"n": -5})),
        (R, assigned(R(n=0), n=None)),
        (R, Twin(n=-5)),
        (R, Wider.model_construct(n=-5)),
        (R | None, BAD),
        (None, BAD),
        (Plain, Plain(-5)),
        (Checked, assigned(Checked(0), n=-5)),
        (Typed, {"n": -5}),
        (model := create_model("Default", n=(Count, -5)), model()),
        (model := create_model("Unset", n=(int, None)), model()),
    ],
)
def test_no_way_round_validation_gets_a_result_through(kind, value):
    assert refusal(kind, value).startswith("result.n: ")


@pytest.mark.parametrize(
    ("kind", "value", "place"),
    [
        (R, BAD, "x.n"),
        (R, {"n": -5}, "x.n"),
        (list[R], [R(n=1), BAD], "x[1].n"),
        (Sequence[R], (BAD,), "x[0].n"),
        (Iterable[Count], iter([1, -5]), "x[1]"),
        (dict[str, R | None], {"a": BAD}, "x.a.n"),
        (Any, {"a": [BAD]}, "x.a[0].n"),
        (Plain, Plain(-5), "x.n"),
        (Typed, {"n": -5}, "x.n"),
        (Pair, Pair(-5), "x"),
        (R | Lenient, BAD, "x"),
        (Annotated[Cat | Dog, Field(discriminator="kind")], Dog.model_construct(n=-5), "x.dog.n"),
        (Tree, Tree(children=[assigned(Tree(), n=-5)]), "x.children[0].n"),
        (RootModel[list[Count]], RootModel[list[Count]].model_construct([-5]), "x"),
        (SerializeAsAny[R], assigned(Wider(n=1), m=-5), "x.m"),
        (SkipValidation[Count], -5, "x"),
        (Annotated[list[int], Field(max_length=1)], [1, 2], "x"),
        (Annotated[str, Field(pattern="^a")], "b", "x"),
        (Literal["a"], "b", "x"),
        (Colour, "blue", "x"),
        (HttpUrl, "nowhere", "x"),
        (Annotated[int, AfterValidator(even)], 3, "x"),
        (Annotated[Count, AfterValidator(lambda n: n * 2)], -5, "x"),
        (Annotated[int, BeforeValidator(int), Field(ge=0)], -5, "x"),
        (Annotated[Count, WrapValidator(lambda n, handler: handler(n))], -5, "x"),
        (Annotated[Count, AfterValidator(even), PlainSerializer(str)], -4, "x"),
        (Span, assigned(Span(start=1, end=2), start=3), "x"),
    ],
)
def test_every_depth_and_kind_of_field_is_checked(kind, value, place):
    model = holder(kind)

    assert refusal(model, model.model_construct(x=value)).startswith(f"result.{place}")


@pytest.mark.parametrize(
    ("kind", "given", "wire"),
    [
        (Annotated[int, Field(le=10), AfterValidator(lambda n: n * 2)], 4, 8),
        (Annotated[float, AfterValidator(percent)], 0.5, 50),
        (Annotated[str, AfterValidator(lambda name: f"s3://{name}")], "a", "s3://a"),
        (Annotated[list[int], AfterValidator(lambda items: items.append(0) or items)], [1], [1, 0]),
        (Annotated[list[str], BeforeValidator(only_text)], "a,b", ["a", "b"]),
        (Annotated[list[str], PlainValidator(only_text)], "a,b", ["a", "b"]),
        (Annotated[list[str], WrapValidator(lambda text, handler: handler(only_text(text)))], "a", ["a"]),
        (
            Annotated[str, AfterValidator(date.fromisoformat), PlainSerializer(str)],
            "2025-01-02",
            "2025-01-02",
        ),
        (Annotated[date, PlainSerializer(lambda day: f"{day:%d/%m}")], "2025-01-02", "02/01"),
        (Annotated[Any, PlainSerializer(lambda n: n.item())], np.int64(3), 3),
        (Annotated[Any, PlainSerializer(lambda n: n.tolist())], np.arange(2), [0, 1]),
        (Json[list[int]], "[1]", [1]),
        (Base64Str, "aGk=", "aGk="),
        (SecretStr, "hunter2", "**********"),
        (HttpUrl, "http://a.example/", "http://a.example/"),
        (IPv4Address, "127.0.0.1", "127.0.0.1"),
        (Path, "a", "a"),
        (Decimal, "1.10", "1.10"),
        (Colour, "red", "red"),
        (deque[int], [1], [1]),
        (Iterable[int], iter([1, 2]), [1, 2]),
        (Pair, [1], [1]),
        (R | dict[str, int], {"n": -5}, {"n": -5}),
        (R, Wider(n=1), {"n": 1}),
        (SerializeAsAny[R], Wider(n=1), {"n": 1, "m": 0}),
        (Tree, {"children": [{}]}, {"n": 0, "children": [{"n": 0, "children": []}]}),
    ],
)
def test_what_was_validated_is_written_as_it_is(kind, given, wire):
    model = holder(kind, use_enum_values=True)

    assert ResultCodec(model).encode(model(x=given)) == {"x": wire}


def test_aliases_and_computed_excluded_and_extra_fields_are_no_obstacle():
    class Report(BaseModel):
        model_config = ConfigDict(extra="allow", frozen=True, strict=True)
        secret: int = Field(exclude=True)
        row_count: int = Field(validation_alias="rows", serialization_alias="rowCount")
        day: date
        notes: list[str]

        @field_validator("row_count")
        @classmethod
        def below_the_secret(cls, count, info):
            assert count < info.data.get("secret", 0)
            return count

        @model_validator(mode="after")
        def noted(self):
            self.notes.append("seen")
            return self

        @field_serializer("day")
        def year(self, day):
            return day.year

        @computed_field
        def twice(self) -> int:
            return 2 * self.row_count

    report = Report(secret=9, rows=2, day=date(2025, 1, 2), notes=[], more=1)

    wire = ResultCodec(Report).encode(report)

    assert wire == {"rowCount": 2, "day": 2025, "notes": ["seen"], "more": 1, "twice": 4}


def test_a_field_that_a_model_validator_derives_follows_an_assignment():
    class Sum(R):
        twice: int = 0

        @model_validator(mode="after")
        def derive(self):
            self.twice = 2 * self.n
            return self

    assert ResultCodec(Sum).encode(assigned(Sum(n=1), n=2)) == {"n": 2, "twice": 4}


def test_a_field_validator_that_only_checks_is_asked_again():
    class Even(R):
        @field_validator("n")
        @classmethod
        def is_even(cls, n, info):
            if n % 2:
                raise ValueError(f"{info.field_name} is odd")
            return n

    assert refusal(Even, assigned(Even(n=2), n=3)) == "result.n: n is odd"


def test_a_model_that_writes_itself_is_still_checked():
    class Short(R):
        @model_serializer
        def short(self):
            return {"count": self.n}

    assert ResultCodec(Short).encode(Short(n=1)) == {"count": 1}
    assert refusal(Short, Short.model_construct(n=-5)).startswith("result.n")


@pytest.mark.parametrize("n", ["3", 3.0, np.int64(3)])
def test_an_assigned_value_of_another_type_is_written_as_the_declared_one(n):
    assert repr(ResultCodec(R).encode(assigned(R(n=0), n=n))) == "{'n': 3}"


@pytest.mark.parametrize("kind", [R, Plain, Typed, R | None])
@pytest.mark.parametrize("value", [Twin(n=1), Checked(1)])
def test_another_class_with_the_same_fields_will_do(kind, value):
    assert ResultCodec(kind).encode(value) == {"n": 1}
    assert ResultCodec(holder(list[kind])).encode(holder(list[Any])(x=[value])) == {"x": [{"n": 1}]}


SCALARS = [
    (int, np.int64(3), 3),
    (int, np.uint8(3), 3),
    (int, np.array(3), 3),
    (float, np.float32(0.5), 0.5),
    (float, np.longdouble(0.5), 0.5),
    (bool, np.True_, True),
    (str, np.str_("a"), "a"),
    (date, np.datetime64("2025-01-02"), "2025-01-02"),
    (datetime, np.datetime64("2025-01-02T03:04:05", "ns"), "2025-01-02T03:04:05"),
    (datetime, pd.Timestamp("2025-01-02 03:04:05"), "2025-01-02T03:04:05"),
    (timedelta, np.timedelta64(10**9, "ns"), "PT1S"),
    (timedelta, pd.Timedelta(seconds=1), "PT1S"),
    (datetime | None, pd.NaT, None),
    (datetime | None, np.datetime64("NaT", "ns"), None),
    (int | None, pd.NA, None),
    (dict[int, list[int]], {np.int64(1): [np.int32(2)]}, {"1": [2]}),
]


@pytest.mark.parametrize(("kind", "value", "wire"), SCALARS)
def test_numpy_and_pandas_scalars_are_written_as_pythons_own(kind, value, wire):
    model = holder(kind)

    written = [
        ResultCodec().encode({"x": value}),
        ResultCodec(model).encode({"x": value}),
        ResultCodec(model).encode(model.model_construct(x=value)),
        ParamsCodec().encode({"x": value}),
    ]

    assert list(map(repr, written)) == [repr({"x": wire})] * 4


@pytest.mark.parametrize(
    "value", [np.arange(2), np.float32("nan"), pd.Series([1]), pd.Period("2025"), object(), b"\xff", "\ud800"]
)
@pytest.mark.parametrize("kind", [None, holder(Any)])
def test_what_cannot_be_written_is_refused_by_its_field(kind, value):
    assert refusal(kind, {"x": [{"deep": value}]}).startswith("result.x[0].deep ")


def test_other_failures_name_the_field_too():
    broken = holder(Annotated[int, PlainSerializer(lambda n: 1 / n)])

    assert refusal(broken, broken(x=0)).startswith("result.x cannot be written")
    assert refusal(holder(datetime), {"x": pd.NaT}).startswith("result.x: ")
    assert refusal(None, {"x": {object(): 1}}).startswith("result.x cannot be written")


def test_writing_a_result_imports_neither_numpy_nor_pandas():
    script = """
import sys
from perago_runtime.authoring.codecs.values import ResultCodec
try:
    ResultCodec().encode({"a": object()})
except Exception:
    print(sorted({"numpy", "pandas"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=CHECKOUT, text=True) == "[]\n"
