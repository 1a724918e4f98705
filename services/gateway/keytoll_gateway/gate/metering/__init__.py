"""Calls whose cost the request or the answer decides: stated costs, LLMs and MCP tools."""
