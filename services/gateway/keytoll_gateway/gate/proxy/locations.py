"""The upstream's own address in a redirect, changed to the gate's."""

import re
from urllib.parse import urlsplit

_URL = re.compile(rb"(?:(?:https?:)?//([^/?#]*))?(.*)", re.IGNORECASE | re.DOTALL)


class Locations:
    def __init__(self, upstream_url: str, public_url: str) -> None:
        url = urlsplit(upstream_url)
        self._upstream_host = _without_usual_port(url.netloc.encode())
        self._base_path = url.path.encode()
        self._public_url = public_url.encode()
        self._public_host = urlsplit(public_url).netloc.encode()

    def rewrite(self, location: bytes, scheme: bytes, host: bytes) -> bytes:
        """`scheme` and `host` are those by which the client reached the gate."""
        url = _URL.fullmatch(location)
        assert url
        named, path = url[1], url[2]
        is_private = named is not None and _without_usual_port(named) == self._upstream_host
        # A path alone, or one on the client's host, is wrong only if it has the base path.
        has_base_path = self._base_path and (named is None or named.lower() == host.lower())
        if not (is_private or has_base_path) or not path.startswith(self._base_path):
            return location
        path = path[len(self._base_path) :]
        if path[:1] not in (b"", b"/", b"?", b"#"):
            return location
        # The public address knows its scheme, even behind a proxy that is not trusted to tell.
        if not host or host.lower() == self._public_host:
            return self._public_url + path
        return b"%b://%b%b" % (scheme, host, path)


def _without_usual_port(host: bytes) -> bytes:
    return host.lower().removesuffix(b":80").removesuffix(b":443")
