"""The calendar, in UTC."""

from calendar import monthrange


def months_later(moment, months, day=None):
    """On `day`, or on the last day of a month that is too short for it."""
    year, month = divmod(moment.year * 12 + moment.month - 1 + months, 12)
    last = monthrange(year, month + 1)[1]
    return moment.replace(year=year, month=month + 1, day=min(day or moment.day, last))


def next_first(moment):
    return months_later(moment, 1, day=1).replace(hour=0, minute=0, second=0, microsecond=0)
