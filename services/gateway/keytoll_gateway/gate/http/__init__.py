"""All that knows about the connections of clients: the HTTP protocol, and /gate/check."""
