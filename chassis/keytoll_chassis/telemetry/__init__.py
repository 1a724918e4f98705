"""Logs, traces, health checks and metrics."""
