"""Keeping to `mail.per_second`, across all replicas."""
