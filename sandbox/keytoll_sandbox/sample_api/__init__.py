"""The API that the sandbox sells: plain routes, a toy language model and an MCP server."""

from keytoll_sandbox.sample_api.app import create_app

__all__ = ["create_app"]
