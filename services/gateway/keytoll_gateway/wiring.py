"""What each route and handler is given."""

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.storage import redis
from keytoll_gateway.clients import Clients
from keytoll_gateway.errors.problems import Problems
from keytoll_gateway.gate.service import Gate
from keytoll_gateway.web.cookies import Cookies
from keytoll_gateway.web.throttle import Throttle


class Gateway:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.config = config = settings.load_config()
        self.sealer = settings.sealer
        self.peppers = settings.peppers
        self.bus = Bus(settings.require_list("rabbitmq_url"), config.bus)
        self.redis = redis.build(settings.require("redis_url"))
        self.problems = Problems(config)
        self.clients = Clients(
            config.site.trusted_proxies, config.gate.key_headers, config.gate.key_query
        )
        self.cookies = Cookies(config, self.sealer)
        self.throttle = Throttle(self.redis, self.peppers)
        self.gate = Gate(settings, config, self.bus, self.redis)
