"""The life of a subscription: its start, updates, renewals, schedule and end."""
