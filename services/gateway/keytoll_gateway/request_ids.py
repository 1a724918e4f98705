"""Request ids. A client cannot choose its own."""

from random import getrandbits


def new_request_id() -> str:
    # They must be distinct, not secret, and this is made for every paid call.
    return "req_" + getrandbits(96).to_bytes(12).hex()
