"""MongoDB, with its transactions, outbox, leases and migrations, and the way to Redis."""
