"""One JSON object a line, with the request id, from Keytoll and its libraries alike."""

import logging
import re
import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from keytoll_chassis import context
from keytoll_chassis.errors import ConfigError

# At their default level these log whole URLs and bodies, or each failed reconnection.
_QUIETED = {
    "httpx": logging.WARNING,
    "httpcore": logging.WARNING,
    "stripe": logging.WARNING,
    "pymongo": logging.WARNING,
    "aiormq": logging.CRITICAL,
    "aio_pika": logging.CRITICAL,
}
_SECRETS = re.compile(
    r"(?<=://)[^/@\s\"]*:[^/@\s\"]+(?=@)|(?<=token=)[\w.-]+|\b(?:[sr]k_(?:test|live)|whsec)_\w+"
)


def masked(text: str) -> str:
    """A last guard for text that others wrote, such as a library's error."""
    return _SECRETS.sub("***", text)


def configure(service: str, level: str = "info") -> None:
    if level.upper() not in ("DEBUG", "INFO", "WARNING", "ERROR"):
        raise ConfigError("KEYTOLL_LOG_LEVEL must be debug, info, warning or error.")

    def add_context(_: WrappedLogger, __: str, event: EventDict) -> EventDict:
        event["service"] = service
        event.pop("color_message", None)
        request_id = context.request_id.get()
        if request_id:
            event.setdefault("request_id", request_id)
        return event

    shared: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", key="time"),
        add_context,
        structlog.processors.format_exc_info,
    ]
    as_json = structlog.processors.JSONRenderer()
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=shared,
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                lambda logger, method, event: masked(str(as_json(logger, method, event))),
            ],
        )
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.captureWarnings(True)
    for name, floor in _QUIETED.items():
        logging.getLogger(name).setLevel(floor)
    structlog.configure(
        processors=[*shared, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.make_filtering_bound_logger(level.lower()),
    )
