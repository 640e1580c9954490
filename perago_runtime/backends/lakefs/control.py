"""Short calls about branches, commits and settings, through the lakeFS SDK."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

import lakefs
import urllib3
from lakefs_sdk.client import LakeFSClient
from lakefs_sdk.exceptions import ApiException

from perago_runtime.backends.lakefs.failures import Failures
from perago_runtime.backends.network import CONNECT_SECONDS, proxy_for, retrying, root_cause
from perago_runtime.backends.threads import in_thread

CALL_SECONDS = 20.0


class Control:
    def __init__(self, url: str, key: str, secret: str) -> None:
        self._failures = Failures(url)
        configuration: Any = lakefs.config.ClientConfig(host=url, username=key, password=secret)
        configuration.retries = False  # Ours are the only ones.
        configuration.connection_pool_maxsize = 32
        configuration.proxy = proxy = proxy_for(url)
        if proxy and (login := urllib3.util.parse_url(proxy).auth):  # urllib3 would leave it out.
            configuration.proxy_headers = urllib3.make_headers(proxy_basic_auth=unquote(login))
        self.sdk: Any = LakeFSClient(
            configuration, header_name="X-Lakefs-Client", header_value="perago-runtime"
        )

    async def call(
        self,
        subject: str,
        method: Callable[..., Any],
        *args: object,
        timeout: float = CALL_SECONDS,
        **options: object,
    ) -> Any:
        """Call one of `sdk`'s methods, with retries. `subject` names what it is about, for errors."""

        def call() -> Any:
            try:
                return method(*args, **options, _request_timeout=(CONNECT_SECONDS, timeout))
            except ApiException as error:
                if not error.status:
                    raise self._failures.no_answer(root_cause(error)) from None
                retry_after = error.headers.get("Retry-After") if error.headers else None
                raise self._failures.of(error.status, error.body, subject, retry_after) from None
            except (urllib3.exceptions.HTTPError, OSError) as error:
                raise self._failures.no_answer(root_cause(error)) from None
            except ValueError:
                raise self._failures.no_answer("the reply is not lakeFS's") from None

        async def send() -> Any:
            try:
                async with asyncio.timeout(timeout + CONNECT_SECONDS):
                    return await in_thread(call)
            except TimeoutError:
                raise self._failures.no_answer("timed out") from None

        return await retrying(send)

    def close(self) -> None:
        self.sdk.branches_api.api_client.rest_client.pool_manager.clear()
