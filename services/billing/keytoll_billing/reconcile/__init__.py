"""Keeping up with Stripe: by its events, and by comparing when events were lost."""
