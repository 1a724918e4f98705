"""Billing the calls past a quota, each exactly once."""
