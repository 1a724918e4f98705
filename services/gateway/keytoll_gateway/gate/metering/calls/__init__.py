"""The proxied calls that are metered: where the rules meet connections and Redis."""
