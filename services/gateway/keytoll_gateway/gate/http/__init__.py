"""The HTTP/1.1 server: all that knows about the connections of clients."""
