"""The rows around a table's data that are none of it: units below the header, and a footer."""

import re
from collections.abc import Sequence

from coblock.apps.tables.numbers import is_gap

_SYMBOL = (
    r"[kmg]?(wh?|v|varh?|va)|p\.?u\.?|deg(rees?)? ?[cf]?|°[cf]?|rad|%|[mµμun]g( ?m-3)?|pp[mb]"
    r"|h?pa|mbar|[km]?m[23²³]?|[sh]|[kmg]?(bit|b)(ps)?|units?|utc|[$€£¥]|eur|usd|gbp"
)
_UNIT = re.compile(rf"[(\[]\D*[23]?[)\]]|({_SYMBOL})( ?(/|per) ?\(?({_SYMBOL})\)?[2²]?)*", re.I)
_FIGURE = re.compile(r"[-+−(]?[.,]?\d")
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d|\d\d?:\d\d")
_TOTAL = re.compile(
    r"(grand )?totals?|sum|summe|gesamt|totaal|totale|合计|average|mean|median|m(in|ax)imum", re.I
)
_MAYBE_TOTAL = re.compile(r"min|max|avg|std|count", re.I)  # or somebody's name
_REMARK = re.compile(
    r"[#*©]|[-=_]{3}|\(?\d+ (rows|records)|(end|eof)\W*$|(end of|total|sources?|notes?|generated"
    r"|exported|created|downloaded|printed|copyright|disclaimer|rows|records)\b",
    re.I,
)


class Margins:
    """Judges a row by the kind of thing that each column holds in `data`, the first rows."""

    def __init__(self, data: Sequence[Sequence[str]]) -> None:
        columns: dict[int, list[str]] = {}
        for row in data[:20]:
            for index, cell in enumerate(row[:200]):
                if not is_gap(cell):
                    columns.setdefault(index, []).append(cell)
        self._figures, self._dates = (
            {
                index
                for index, cells in columns.items()
                if 2 * sum(bool(pattern.match(cell)) for cell in cells) >= len(cells)
            }
            for pattern in (_FIGURE, _DATE)
        )
        names = [len(row[0].split()) for row in data[:20] if len(row) > 1]
        self._longest_name = max(names, default=0)

    def heads_times(self, row: Sequence[str]) -> bool:
        """Whether it has no time where the data has, as when meters are headed by numbers."""
        return bool(self._dates) and not re.search(r"\d[-/.:]", "".join(_at(row, self._dates)))

    def is_undated(self, row: Sequence[str]) -> bool:
        """Whether the data has dates or times, and this row has none in their place."""
        first = _at(row, {min(self._dates, default=0)})
        return bool(self._dates) and (not any(map(_DATE.match, first)) or row[0].endswith(":"))

    def are_units(self, row: Sequence[str]) -> bool:
        if all(_UNIT.fullmatch(cell) or cell in ("", "-") for cell in row):
            return True
        stated = [cell for cell in _at(row, self._figures) if not is_gap(cell)]
        if not stated or any(map(_FIGURE.match, row)):
            return False
        # Any word will do where the row has no name, or where a time belongs.
        return not row[0] or bool(self._dates) or all(map(_UNIT.fullmatch, stated))

    def footer_length(self, last_rows: Sequence[Sequence[str]]) -> int:
        """How many of the file's last rows are totals and remarks."""
        verdicts = []
        for row in reversed(last_rows):
            sure = self._is_footer(row)
            if not sure and not _MAYBE_TOTAL.fullmatch(row[0].rstrip(":.")):
                break
            verdicts.append(sure)
        return len(verdicts) if any(verdicts) else 0

    def _is_footer(self, row: Sequence[str]) -> bool:
        first = next(filter(None, row))
        timed = any(map(_FIGURE.match, _at(row, self._dates)))
        if _TOTAL.fullmatch(first.rstrip(":")) and not timed:
            return True
        if not self._figures:
            return False
        if 0 in self._dates and row[0][:1].isalpha() and not is_gap(row[0]):
            return not _DATE.match(row[0].split()[-1]) or bool(_REMARK.match(first))
        figures = sum(bool(_FIGURE.match(cell)) for cell in _at(row, self._figures - {0}))
        if _REMARK.match(first):
            alone = _REMARK.fullmatch(first.partition(":")[0])  # unlike a name, "Source 2"
            return not figures or bool(alone and len(row) <= 2 < len(self._figures) + 1)
        prose = ":" in first or len(first.split()) > self._longest_name + 1
        return not figures and not _FIGURE.match(first) and (prose or 0 in self._figures)


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def unit_in(heading: str) -> str:
    """The unit that a heading ends in, as in "Load (kW)" and "energy_kWh"; or else nothing."""
    if found := re.search(r"[(\[]([^()\[\]]+)[)\]]$", heading):
        return found[1].strip() if _UNIT.fullmatch(found[1].strip()) or "/" in found[1] else ""
    found = re.search(
        r"(?:\b|_|(?<=[a-z])(?=[KM]))([kKM]?Wh?|[km]wh?|KWH|[kMG]bps)(?![a-zA-Z])", heading
    )
    return found[1] if found else ""


def _at(row: Sequence[str], columns: set[int]) -> list[str]:
    return [row[index] for index in columns if index < len(row)]
