"""Sending each mail once, and only while it is still true."""
