from collections import deque

import pytest
from pydantic import BaseModel, SecretStr, create_model

from perago_runtime import Workflow
from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.errors import TaskInputError
from perago_runtime.testing import run_workflow


class Login(BaseModel):
    note: str = ""
    tokens: list[SecretStr]


def test_a_secret_from_an_untyped_result_never_arrives_as_asterisks():
    def fetch(params: dict) -> dict:
        return {"note": "*" * 10, "tokens": ["plain", SecretStr("hush")]}

    def use(params: Login): ...

    flow = Workflow("secrets")
    flow.step(use, params=flow.step(fetch).result)

    assert run_workflow(flow).reason.startswith("invalid_params: step use: params.tokens[1] is a secret")


@pytest.mark.parametrize("kind", [list, set, frozenset, deque])
def test_secrets_in_any_collection_arrive_whole_or_are_refused(kind):
    model = create_model("Tokens", tokens=(kind[SecretStr], ...))
    codec = ParamsCodec(model)

    assert sorted(codec.encode(model(tokens=["one", "two"]))["tokens"]) == ["one", "two"]
    with pytest.raises(TaskInputError, match="only its asterisks arrived"):
        codec.decode({"tokens": ["one", "*" * 10]})
