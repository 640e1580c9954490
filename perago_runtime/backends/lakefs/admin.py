"""Changing a repository's settings, through the lakeFS SDK. It is slow to load, so only `prepare` does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import lakefs
import urllib3
from lakefs_sdk import BranchProtectionRule
from lakefs_sdk.client import LakeFSClient
from lakefs_sdk.exceptions import ApiException

from perago_runtime.backends.lakefs.http import CLIENT, STALL_SECONDS, Http
from perago_runtime.backends.network import CONNECT_SECONDS, root_cause


def set_protection(http: Http, repository: str, patterns: Sequence[str], version: str) -> None:
    """Replace the rules, if they are still at `version`. It blocks, and sends one request."""
    configuration: Any = lakefs.config.ClientConfig(
        host=http.url, username=http.keys[0], password=http.keys[1]
    )
    configuration.retries = False  # Ours are the only ones.
    configuration.proxy = http.proxy
    if http.proxy and (login := urllib3.util.parse_url(http.proxy).auth):  # urllib3 would leave it out.
        configuration.proxy_headers = urllib3.make_headers(proxy_basic_auth=unquote(login))
    api = LakeFSClient(configuration, header_name="X-Lakefs-Client", header_value=CLIENT).repositories_api
    rules = [BranchProtectionRule(pattern=pattern) for pattern in patterns]
    try:
        api.set_branch_protection_rules(
            repository, rules, if_match=version, _request_timeout=(CONNECT_SECONDS, STALL_SECONDS)
        )
    except (ApiException, urllib3.exceptions.HTTPError, OSError) as error:
        if isinstance(error, ApiException) and error.status:
            subject, wait = f"the protection rules of {repository}", (error.headers or {}).get("Retry-After")
            raise http.failures.of(error.status, error.body, subject, wait) from None
        raise http.failures.no_answer(root_cause(error)) from None
    finally:
        api.api_client.rest_client.pool_manager.clear()
