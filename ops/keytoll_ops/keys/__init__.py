"""Revoking and importing API keys."""
