"""One of the seller's backends."""

from urllib.parse import urlsplit

from keytoll_chassis.config import sections
from keytoll_gateway.gate.proxy.locations import Locations
from keytoll_gateway.gate.proxy.pool import Pool
from keytoll_gateway.gate.proxy.request_headers import RequestHeaders
from keytoll_gateway.gate.proxy.shares import Shares


class Upstream:
    def __init__(
        self,
        settings: sections.Upstream,
        headers: RequestHeaders,
        locations: Locations,
        worker_shares: Shares,
    ) -> None:
        self.pool = Pool(settings)
        self.has_base_path = bool(urlsplit(settings.url).path)
        self.headers = headers
        self.locations = locations
        # Of all the calls and WebSockets that the worker can hold, whatever their upstream.
        self.worker_shares = worker_shares
