"""A secret in a result is written as asterisks, so no step may be given it."""

from typing import Annotated, Any

import pytest
from pydantic import BaseModel, Field, PlainSerializer, Secret, SecretBytes, SecretStr, create_model

from perago_runtime import TaskDefinitionError, Workflow, task
from perago_runtime.workflows.compiler.assembly import compile_workflow

REFUSAL = "would get asterisks.*stored in the clear"


class Login(BaseModel):
    user: str
    token: SecretStr


class User(BaseModel):
    user: str


def giving(result):
    def give(params: dict): ...

    give.__annotations__["return"] = result
    return task(name="secrets.give")(give)


def taking(annotation):
    def take(params) -> None: ...

    take.__annotations__["params"] = annotation
    return task(name="secrets.take")(take)


def holding(annotation):
    return create_model("Holder", value=(annotation, ...))


def bind(given, wanted, params=lambda result: result):
    flow = Workflow("secrets")
    flow.step(taking(wanted), params=params(flow.step(giving(given)).result))
    return compile_workflow(flow)


@pytest.mark.parametrize("is_typed", [True, False])
@pytest.mark.parametrize(
    "annotation",
    [
        SecretStr,
        SecretBytes,
        Secret[int],
        Secret[User],
        SecretStr | None,
        Annotated[SecretStr, Field(min_length=2)],
        Login,
        list[Login],
        dict[str, list[SecretStr]],
        tuple[int, SecretStr],
    ],
    ids=str,
)
def test_a_secret_is_refused_at_any_depth(annotation, is_typed):
    with pytest.raises(TaskDefinitionError, match=rf"params\.value.* {REFUSAL}"):
        bind(holding(annotation), holding(annotation) if is_typed else dict[str, Any])


def test_it_is_refused_as_a_field_and_out_of_a_mapping():
    with pytest.raises(TaskDefinitionError, match=rf"params\.user {REFUSAL}"):
        bind(Login, User, lambda result: {"user": result.token})
    with pytest.raises(TaskDefinitionError, match=REFUSAL):
        bind(dict[str, SecretStr], Login)


@pytest.mark.parametrize("role", ["compensate", "confirm"])
def test_it_is_refused_for_a_compensation_and_a_confirm(role):
    flow = Workflow("secrets")
    flow.step(giving(Login), **{role: taking(Login)})

    with pytest.raises(TaskDefinitionError, match=rf"{role}=secrets.take .*token {REFUSAL}"):
        compile_workflow(flow)


def test_a_secret_that_nobody_takes_or_that_arrives_whole_is_no_obstacle():
    revealed = Annotated[
        SecretStr, PlainSerializer(lambda secret: secret.get_secret_value(), return_type=str)
    ]
    flow = Workflow("secrets", params=Login)
    flow.step(taking(Login), params=flow.params)

    compiled = [bind(Login, User), bind(holding(revealed), holding(SecretStr)), compile_workflow(flow)]

    assert [each.definition["tasks"][-1]["name"] for each in compiled] == ["secrets.take"] * 3
