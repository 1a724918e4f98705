"""Accounts: their tiers, statuses and limits, and what operators do to them."""
