"""A RAW file, cut into its sections by position alone, as PSS/E does. No comment is believed."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress

from coblock.apps.grid.readers.psse.fields import Fault, Lines, Row, number, typed
from coblock.apps.grid.readers.psse.layouts import (
    DEFAULTS,
    NEWEST,
    NOUNS,
    OLDEST,
    Sections,
    line_layouts,
    section_order,
)

_WRITER = re.compile(r"PSS\S{0,6}E[- ]+(\d\d)\b", re.I)
_TITLE_LINES = 2
_SWITCHED_SHUNT_29 = ["ibus", "-", "-", "-", "-", "-", "binit"]
# More fields than this, and the record belongs to another section.
_MOST_FIELDS = {"fixshunt": 6, "load": 19}


def read_raw(text: str) -> Sections:
    every = text.split("\n")
    if len(every) > 8 and not any(line.strip() for line in every[1::2]):
        every = every[::2]  # its line ends were converted twice
    first = next((n for n, line in enumerate(every) if line.strip()[:2] not in ("", "@!")), 0)
    lines = Lines(every, first)
    if not (fields := lines.take()):
        raise Fault("line 1", "the file is empty")
    header = lines.named(fields, ["ic", "sbase", "rev"], DEFAULTS["caseid"], "first")
    start = first + 1 + _TITLE_LINES
    writer = _WRITER.search(every[first])
    stated = header["rev"] or (int(writer[1]) if writer else NEWEST)
    if not OLDEST <= stated <= NEWEST:
        known = f"{OLDEST} to {NEWEST} are read: save it as one of those"
        raise header.fault(f"this is revision {stated} of RAW, and {known}")
    faults = []
    for revision, order in _layouts_to_try(header["rev"], Lines(every, start).peek()):
        try:
            sections = _Reader(Lines(every, start), revision).read(header, order)
        except Fault as fault:
            faults.append(fault)
            continue
        if not header["rev"]:
            sections.notes.append(f"the file states no revision, and is read as {revision}")
        return sections
    raise faults[0]


def _layouts_to_try(stated: int, first_record: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The first line has had the revision since 31. Without one, the first bus tells."""
    if stated:
        revisions = [stated]
    elif _is_system_wide(first_record):
        revisions = [35, 34]
    elif len(first_record) <= 4:
        revisions = [30, 33]
    else:  # fields 5 and 6 are a shunt, and later an area and a zone
        shunt = not all(text.isdigit() and int(text) for text in first_record[4:6] if text)
        revisions = [30 if shunt or len(first_record) in (10, 11) else 33]
    for revision in revisions:
        yield revision, section_order(revision)
    if stated == 34:  # some programs write it without switching devices
        yield 34, [name for name in section_order(34) if name != "sysswd"]


def _is_system_wide(fields: list[str]) -> bool:
    return bool(fields) and (fields[0] == "0" or fields[0][:1].isalpha())


class _Reader:
    def __init__(self, lines: Lines, revision: int) -> None:
        self._lines, self._revision, self._layouts = lines, revision, line_layouts(revision)
        self._defaults = {
            section: [{k: v for k, v in DEFAULTS[section].items() if k in own} for own in layout]
            for section, layout in self._layouts.items()
        }

    def read(self, header: Row, order: list[str]) -> Sections:
        lines, sections = self._lines, Sections(header["sbase"])
        if header["ic"]:
            sections.notes.append("the file says that it adds to another case (IC is not 0)")
        if self._revision >= 34 and _is_system_wide(lines.peek()):
            list(lines.section())  # the settings of PSS/E's solvers
        for section in order:
            for fields in lines.section():
                sections[section].extend(self._rows(section, fields))
            if lines.ran_out:
                sections.notes += _unfinished(sections, section, order, lines.place)
                break
        while fields := lines.take():
            if fields[0] != "0":
                sections.notes.append(f"what follows the last section is left out: {lines.place}")
                break
        return sections

    def _rows(self, section: str, fields: list[str]) -> list[Row]:
        lines, noun = self._lines, NOUNS[section]
        if section == "impcor":
            return self._correction_points(fields)
        if section == "subswd":
            return self._substation_switches(fields)
        if len(fields) > _MOST_FIELDS.get(section, math.inf):
            problem = f"a {noun} record stands here, and cannot have {len(fields)} fields"
            raise Fault(lines.place, f"{problem}. Is the 0 that ends a section missing?")
        row, layout = Row(DEFAULTS[section]), self._layouts[section]
        row.place = lines.place
        for line, (names, defaults) in enumerate(zip(layout, self._defaults[section], strict=True)):
            if line == 4 and not row["kbus"]:
                break
            if section == "swshunt" and self._revision < 31 and "".join(fields[5:6])[:1] in "'\"":
                names = _SWITCHED_SHUNT_29  # it has no RMPCT before the name of its device
            row |= lines.named(lines.continuation(noun) if line else fields, names, defaults, noun)
        if section == "ntermdc":
            for _ in range(row["nconv"] + row["ndcbs"] + row["ndcln"]):
                lines.continuation(noun)
        if section == "gne":
            lines.continuation(noun)
            for count in fields[3 + row["nterm"] :][:3]:  # of reals, integers and texts
                with suppress(ValueError):
                    wanted = int(count)
                    while wanted > 0:
                        wanted -= len(lines.continuation(noun))
        return [row]

    def _correction_points(self, fields: list[str]) -> list[Row]:
        """From revision 34 a factor is complex, and a table runs on until a factor of zero."""
        lines, noun, values = self._lines, NOUNS["impcor"], fields[1:]
        names = ["tap", "refact", "imfact"][: 2 + (self._revision >= 34)]
        while len(names) == 3 and len(values) % 18 == 0 and any(map(number, values[-2:])):
            if len(lines.peek()) % 3:  # the next table, or the section's end
                break
            values += lines.continuation(noun)
        points = (values[n : n + len(names)] for n in range(0, len(values), len(names)))
        named = (dict(zip(["itable", *names], [fields[0], *own], strict=False)) for own in points)
        return [typed(own, DEFAULTS["impcor"], lines.place, noun) for own in named]

    def _substation_switches(self, substation: list[str]) -> list[Row]:
        """A substation has its nodes, its switches and its terminals, each ended by a 0."""
        lines, (names,), noun = self._lines, self._layouts["subswd"], NOUNS["subswd"]
        list(lines.section())
        switches = [
            lines.named([substation[0], *own], ["isub", *names], DEFAULTS["subswd"], noun)
            for own in lines.section()
        ]
        list(lines.section())
        return switches


def _unfinished(sections: Sections, section: str, order: list[str], place: str) -> list[str]:
    """For a file that ends in this section, without the closing Q."""
    if sections[section] or section in order[: order.index("transformer") + 1]:
        raise Fault(place, f"the file is cut short in its {NOUNS[section]} data")
    lacking = order[order.index(section) :]
    if {"twotermdc", "vscdc", "ntermdc", "facts", "swshunt"}.isdisjoint(lacking):
        return []
    return [f"the file ends before its {NOUNS[section]} data, with no Q: it may be cut short"]
