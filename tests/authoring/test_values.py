import enum
import json
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, NotRequired, TypedDict
from uuid import UUID

import pytest
from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator

from perago_runtime import PeragoError, TaskInputError
from perago_runtime.authoring.codecs.values import MAX_BYTES, ParamsCodec, ResultCodec, check_size


class Colour(enum.Enum):
    RED = "red"


class Node(BaseModel):
    weight: int = 1
    children: list["Node"] = Field(default_factory=list)


class Rich(BaseModel):
    model_config = ConfigDict(strict=True)
    id: UUID
    at: datetime
    price: Decimal
    colour: Colour
    tags: set[str]
    pair: tuple[int, date]
    row_count: int = Field(alias="rowCount")
    tree: Node


RICH = Rich(
    id=UUID(int=7),
    at=datetime(2025, 1, 2, tzinfo=UTC),
    price=Decimal("1.10"),
    colour=Colour.RED,
    tags={"${a}", "\x1b[0m[bold]売上"},
    pair=(1, date(2025, 1, 2)),
    rowCount=3,
    tree=Node(children=[Node(weight=2)]),
)


@dataclass
class Point:
    x: int
    y: int = 5


class Row(TypedDict):
    id: int
    note: NotRequired[str]


class Table(TypedDict):
    rows: list[Row]


class Cat(BaseModel):
    kind: Literal["cat"]
    age: int = 9


class Dog(BaseModel):
    kind: Literal["dog"]
    age: int | None = 3


class Loose(BaseModel):
    count: int = 7
    maybe: int | None = 7
    anything: Any = 7
    ratio: float = 0.5
    page_size: int = Field(default=10, alias="pageSize")
    points: list[Point] = []
    by_name: dict[str, Point] = {}
    scores: dict[str, int] = {}
    pets: list[Annotated[Cat | Dog, Field(discriminator="kind")]] = []
    tree: Node | None = None
    table: Point | None = None


def refusal(codec, raw):
    with pytest.raises(TaskInputError) as caught:
        codec.decode(raw)
    assert caught.value.code == "invalid_params"
    return caught.value.reason


@pytest.mark.parametrize(
    ("kind", "value"), [(Rich, RICH), (Point, Point(1, 2)), (Table, {"rows": [{"id": 1, "note": "a"}]})]
)
def test_values_survive_the_wire_as_result_and_as_params(kind, value):
    params = ParamsCodec(kind, strict=True)

    for wire in (ResultCodec(kind).encode(value), params.encode(value)):
        assert params.decode(json.loads(json.dumps(wire))) == value


def test_result_uses_aliases_and_may_be_given_as_a_dict():
    wire = ResultCodec(Rich).encode(RICH)

    assert wire["rowCount"] == 3
    assert ResultCodec(Rich).encode(wire)["id"] == str(RICH.id)


def test_null_params_are_empty_unless_none_is_allowed():
    assert ParamsCodec(Loose).decode(None) == Loose()
    assert ParamsCodec().decode(None) == {}
    assert ParamsCodec(Point | None).decode(None) is None


def test_null_means_the_default_at_every_depth():
    raw = {
        "count": None,
        "pageSize": None,
        "points": [{"x": 1, "y": None}],
        "by_name": {"a": {"x": 1, "y": None}},
        "tree": {"children": [{"weight": None, "children": None}]},
    }
    before = json.dumps(raw)

    assert ParamsCodec(Loose).decode(raw) == Loose(
        points=[Point(1)], by_name={"a": Point(1)}, tree=Node(children=[Node()])
    )
    assert ParamsCodec(Table).decode({"rows": [{"id": 1, "note": None}]}) == {"rows": [{"id": 1}]}
    assert ParamsCodec(Loose).decode({"page_size": None}).page_size == 10
    assert json.dumps(raw) == before


def test_null_stays_where_it_is_a_legal_value():
    pets = [{"kind": "cat", "age": None}, {"kind": "dog", "age": None}]

    params = ParamsCodec(Loose).decode({"maybe": None, "anything": None, "pets": pets})

    assert (params.maybe, params.anything) == (None, None)
    assert [pet.age for pet in params.pets] == [9, None]
    assert ParamsCodec().decode({"a": None}) == {"a": None}


def test_null_without_a_default_is_refused_not_dropped():
    assert "params.scores.a" in refusal(ParamsCodec(Loose), {"scores": {"a": None}})
    assert "params.x" in refusal(ParamsCodec(Point), {"x": None})


@pytest.mark.parametrize(
    ("kind", "raw", "place"),
    [
        (Loose, {"typo": None}, "params.typo"),
        (Loose, {"points": [{"x": 1, "typo": 1}]}, "params.points[0].typo"),
        (Loose, {"tree": {"children": [{"typo": 1}]}}, "params.tree.children[0].typo"),
        (Table, {"rows": [{"id": 1, "typo": 1}]}, "params.rows[0].typo"),
    ],
)
def test_only_strict_params_refuse_unknown_fields(kind, raw, place):
    ParamsCodec(kind).decode(raw)

    assert refusal(ParamsCodec(kind, strict=True), raw) == f"{place}: Unknown field"


def test_refusal_names_fields_and_never_their_values():
    class Login(BaseModel):
        pin: int
        id: UUID
        pet: Annotated[Cat | Dog, Field(discriminator="kind")]
        token: str

        @field_validator("token")
        @classmethod
        def known(cls, token):
            raise ValueError(f"{token!r} has expired")

    raw = {"pin": "hunter2", "id": "§" * 32, "pet": {"kind": "hunter2"}, "token": "hunter2"}

    reason = refusal(ParamsCodec(Login), raw)

    assert all(f"params.{field}: " in reason for field in raw)
    assert "has expired" in reason
    assert "hunter2" not in reason
    assert "§" not in reason


def test_refusal_stays_short_however_much_is_wrong():
    reason = refusal(ParamsCodec(Loose), {"points": [{}] * 1000})

    assert reason.endswith("and 995 more")
    assert len(reason) < 300


@pytest.mark.parametrize("raw", [[], "text", 0, {"a": float("nan")}, {"a": "\ud800"}, {"a": object()}])
def test_params_that_are_no_json_object_are_refused(raw):
    refusal(ParamsCodec(), raw)


def nested(levels):
    value = {}
    for _ in range(levels - 1):
        value = {"a": value}
    return value


def test_params_over_a_limit_are_refused_with_the_limit():
    loop = {}
    loop["a"] = loop["b"] = loop

    assert ParamsCodec().decode(nested(64)) == nested(64)
    for raw in (nested(65), nested(100_000), loop):
        assert "64 levels" in refusal(ParamsCodec(), raw)
    with pytest.raises(TaskInputError, match="3 MiB"):
        check_size({"a": "é" * (MAX_BYTES // 2)})


def test_secret_params_reach_the_task_unmasked():
    class Login(BaseModel):
        password: SecretStr

    assert ParamsCodec(Login).encode(Login(password="hunter2")) == {"password": "hunter2"}


@pytest.mark.parametrize("value", [[1], {"a": float("inf")}, {"a": object()}])
def test_params_that_cannot_be_sent_are_refused(value):
    with pytest.raises(TaskInputError):
        ParamsCodec().encode(value)


@pytest.mark.parametrize(
    "codec", [ResultCodec(), ResultCodec(empty=True), ResultCodec(Point | None), ResultCodec(Loose)]
)
def test_none_is_an_empty_result(codec):
    assert codec.encode(None) == {}


def test_unannotated_result_may_be_any_object():
    assert ResultCodec().encode(Point(1)) == {"x": 1, "y": 5}
    assert ResultCodec().encode({"on": date(2025, 1, 2)}) == {"on": "2025-01-02"}


def test_default_of_another_type_is_fine_if_it_reads_back():
    class Report(BaseModel):
        file: Path = "out.csv"

    assert ResultCodec(Report).encode(Report()) == {"file": "out.csv"}


def looped():
    loop = {}
    loop["a"] = loop
    return loop


@pytest.mark.parametrize(
    ("codec", "value", "complaint"),
    [
        (ResultCodec(Loose), Loose(ratio=float("nan")), "result.ratio is NaN"),
        (ResultCodec(Loose), Loose(anything=[{"a": float("inf")}]), "result.anything[0].a is NaN"),
        (ResultCodec(), {"a": Decimal("NaN")}, "result.a is NaN"),
        (ResultCodec(), {"a": "\ud800"}, "surrogate"),
        (ResultCodec(), {"a": b"\xff"}, "cannot be written"),
        (ResultCodec(), {"a": object()}, "cannot be written"),
        (ResultCodec(), looped(), "cannot be written"),
        (ResultCodec(), [1], "not list"),
        (ResultCodec(), {"a": "x" * MAX_BYTES}, "3 MiB"),
        (ResultCodec(Point), {"y": 1}, "result.x: Field required"),
        (ResultCodec(Point), None, "returned None"),
        (ResultCodec(Point), Point("many"), "result.x"),
        (ResultCodec(Loose), Point(1), "result.x: Unknown field"),
        (ResultCodec(empty=True), {"a": 1}, "declared `-> None`"),
    ],
)
def test_bad_result_fails_the_attempt_and_says_why(codec, value, complaint):
    with pytest.raises(PeragoError) as caught:
        codec.encode(value)

    assert (caught.value.code, caught.value.terminal) == ("bad_result", False)
    assert complaint in caught.value.reason


def test_generator_in_a_result_is_not_used_up_by_the_checks():
    assert ResultCodec().encode({"a": (n for n in (1, 2))}) == {"a": [1, 2]}
