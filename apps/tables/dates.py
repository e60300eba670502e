"""Dates and times as people write them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from coblock.apps.tables.numbers import BadValue

_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d),?(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[./年-] ?(\d\d?)[./月-] ?(\d\d?)日?[T,]?(.*)")
_DOTTED_CLOCK = re.compile(r"^(\d\d?)[.h](\d\d)(?:\.(\d\d))?$")
_RANGE_END = re.compile(r"(?<=[\dMm])( (-|–|to) .*\d[:.]\d\d.*|–.*)$")
_TIGHT_RANGE = re.compile(r"(\d\d?:\d\d)[-_ ]+\d\d?:\d\d")
_DIGITS = re.compile(r"\d+([.,]\d+)?", re.ASCII)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SPREADSHEET_EPOCH, _UNIX_EPOCH = datetime(1899, 12, 30), datetime(1970, 1, 1, tzinfo=UTC)
_SOME_DAY = datetime(2000, 1, 1)


class UnknownOrder(BadValue):
    """Nothing says whether 01/02/2024 is in January."""


def day_orders(texts: Iterable[str]) -> set[str]:
    """Which of "day" and "month" the dates among `texts` prove to come first."""
    dates = [found for text in texts if (found := _YEAR_LAST.fullmatch(text))]
    day = {"day" for date in dates if int(date[1]) > 12}
    return day | {"month" for date in dates if int(date[3]) > 12}


def parse_time(text: str, orders: set[str]) -> datetime:
    """`orders`, from the rest of the column, settle 01/02/2024. A range gives its start."""
    text = _RANGE_END.sub("", text)
    try:
        if _DIGITS.fullmatch(text):
            return _from_number(text)
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            return _from_spelling(text, orders)
    except BadValue:
        raise
    except (ValueError, OverflowError):
        raise BadValue("is not a date and time, such as 2024-01-31 13:45") from None


def parse_clock(text: str) -> timedelta:
    """A time of day, from 00:00 to 24:00. A range gives its start."""
    text = found[1] if (found := _TIGHT_RANGE.fullmatch(text)) else _RANGE_END.sub("", text)
    try:
        return _on(_SOME_DAY, text).replace(tzinfo=None) - _SOME_DAY
    except (ValueError, OverflowError):
        raise BadValue("is not a time of day, such as 13:45") from None


def _from_number(text: str) -> datetime:
    if text.isdigit() and text.startswith(("19", "20")) and len(text) in _COMPACT:
        return datetime.strptime(text, _COMPACT[len(text)])
    number = float(text.replace(",", "."))
    if 20_000 < number < 80_000:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < number / per_second < 5e9:
            return _UNIX_EPOCH + timedelta(seconds=number / per_second)
    raise ValueError(text)


def _from_spelling(text: str, orders: set[str]) -> datetime:
    if found := _YEAR_FIRST.fullmatch(text):
        return _on(datetime(int(found[1]), int(found[2]), int(found[3])), found[4].strip())
    if found := _YEAR_LAST.fullmatch(text):
        day, month, year = int(found[1]), int(found[3]), int(found[4])
        if len(orders) > 1:
            raise BadValue("is in a column that mixes day-first and month-first dates")
        if not orders and day != month and found[2] != ".":
            raise UnknownOrder("may have the day or the month first")
        if orders == {"month"}:
            day, month = month, day
        if month > 12 >= day:
            raise BadValue(f"cannot have the {'month' if orders == {'month'} else 'day'} first")
        year += 0 if year >= 100 else 2000 if year < 70 else 1900
        return _on(datetime(year, month, day), found[5].strip())
    from dateutil.parser import parse

    # Parsed twice, since dateutil fills in whatever part of a date is left out.
    first, second = (
        parse(text, default=default, ignoretz=True) for default in (_SOME_DAY, datetime(2004, 3, 2))
    )
    if first != second:
        raise ValueError(text)
    return first


def _on(date: datetime, clock: str) -> datetime:
    if not clock:
        return date
    time = _clock(clock)
    return date.replace(tzinfo=time.tzinfo) + (time.replace(tzinfo=None) - _SOME_DAY)


@lru_cache(maxsize=4096)
def _clock(text: str) -> datetime:
    from dateutil.parser import parse

    if dotted := _DOTTED_CLOCK.match(text):
        text = ":".join(filter(None, dotted.groups()))
    if not re.match(r"\d\d?(:\d\d| ?[AaPp][Mm])", text):
        raise ValueError(text)
    if text.startswith("24:"):  # the end of the day, as meters write it
        return _clock("00" + text[2:]) + timedelta(days=1)
    # A zone's name, unlike an offset, does not say how far it is from UTC.
    time = parse(text, default=_SOME_DAY, tzinfos=lambda name, offset: offset)
    if time.date() != _SOME_DAY.date():  # a date follows, so this is more than a time of day
        raise ValueError(text)
    return time
