"""Calendar months in UTC, which are the periods of a monthly quota."""

from datetime import UTC, datetime, timedelta


def start_of_month(moment: datetime) -> datetime:
    utc = moment.astimezone(UTC)
    return datetime(utc.year, utc.month, 1, tzinfo=UTC)


def start_of_next_month(moment: datetime) -> datetime:
    return start_of_month(start_of_month(moment) + timedelta(days=31))
