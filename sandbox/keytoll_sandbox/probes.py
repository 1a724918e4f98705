"""Readiness checks for the sandbox's own HTTP servers."""

from collections.abc import Mapping

import httpx


def get(url: str, headers: Mapping[str, str] | None = None) -> httpx.Response | None:
    try:
        # Plain HTTP on loopback: no proxy applies, and loading certificates would only cost time.
        return httpx.get(url, headers=headers, timeout=5, trust_env=False, verify=False)
    except httpx.TransportError:
        return None


def answers(url: str) -> bool:
    response = get(url)
    return response is not None and response.status_code == 200


def passes_its_checks(url: str) -> bool:
    """Reads each check, because the gateway answers 200 even while RabbitMQ is down."""
    response = get(url)
    if response is None or response.status_code != 200:
        return False
    return all(response.json()["checks"].values())
