"""The trail of who did what to an account."""
