"""Notices: what billing could not decide, and leaves to an operator."""
