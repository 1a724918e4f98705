"""The time."""

from datetime import UTC, datetime


def now() -> datetime:
    """In whole milliseconds, which is all that MongoDB keeps."""
    moment = datetime.now(UTC)
    return moment.replace(microsecond=moment.microsecond // 1000 * 1000)
