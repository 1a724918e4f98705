"""Checks of a deployment, each of which says how to fix what it finds."""
