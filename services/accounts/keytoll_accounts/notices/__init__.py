"""Mail to an account's owner."""
