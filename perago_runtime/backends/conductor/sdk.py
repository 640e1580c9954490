"""Registering definitions through Conductor's SDK. It is slow to load, so it is imported only for that."""

from __future__ import annotations

import json
import logging
import os
import threading
from collections.abc import Mapping
from typing import Any

import httpx

from perago_runtime.backends.network import CONNECT_SECONDS, proxy_for, root_cause, tls_context, unreachable

# Its failures reach us as exceptions. Its own lines would repeat them, with headers and bodies.
logging.getLogger("conductor").setLevel(logging.CRITICAL)
_IMPORTING = threading.Lock()
"""Its modules import each other, so two threads that load it at once can find one half made."""


def request(
    url: str, method: str, path: str, body: object, headers: Mapping[str, str], timeout: float
) -> tuple[int, str]:
    """The status and the body. Ours is plain JSON, since the SDK's models drop fields."""
    with _IMPORTING:
        no_proxy = os.environ.get("no_proxy")
        from conductor.client.configuration.configuration import Configuration
        from conductor.client.http.api_client import ApiClient
        from conductor.client.http.rest import ApiException

        # On macOS, importing it sets no_proxy=*, which would switch off the operator's proxy for everybody.
        os.environ.pop("no_proxy", None)
        os.environ.update({} if no_proxy is None else {"no_proxy": no_proxy})

    with httpx.Client(verify=tls_context(), proxy=proxy_for(url), trust_env=False) as connection:
        configuration = Configuration(server_api_url=url)
        configuration.authentication_settings = None
        configuration.http_connection = connection
        client: Any = ApiClient(configuration)
        try:
            reply = client.call_api(
                path,
                method,
                header_params=dict(headers),
                body=body,
                response_type="object",
                _return_http_data_only=True,
                _request_timeout=(CONNECT_SECONDS, timeout),
            )
        except ApiException as error:
            if not error.status:
                raise unreachable("Conductor", url, "CONDUCTOR_SERVER_URL", root_cause(error)) from None
            return error.status, error.body or ""
    return 200, json.dumps(reply)
