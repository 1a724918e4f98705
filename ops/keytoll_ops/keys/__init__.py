"""Revoking API keys."""
