from pydantic import BaseModel, SecretStr

from perago_runtime import Workflow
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
