"""A RAWX file: the same sections in JSON, each with the names of its fields."""

import json
from typing import Any

from coblock.apps.grid.readers.psse.fields import Fault, Row, typed
from coblock.apps.grid.readers.psse.layouts import DEFAULTS, NOUNS, Sections

# Settings of PSS/E's solvers, names, and the parts of what is read or noted through another table.
_HARMLESS = (
    "caseid general gauss newton adjust tysl solver rating sub subnode subterm ntermdcconv "
    "ntermdcbus ntermdclink"
)


def read_rawx(text: str) -> Sections:
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise Fault(f"line {error.lineno}", f"not valid JSON ({error.msg})") from None
    except RecursionError:
        raise Fault("line 1", "not valid JSON (too deeply nested)") from None
    tables = {name.lower(): table for name, table in document["network"].items()}
    sections = Sections(_rows("caseid", tables["caseid"])[0]["sbase"])
    for name, table in tables.items():
        if name in NOUNS:
            sections[name].extend(_rows(name, table))
        elif name not in _HARMLESS.split() and table.get("data"):
            sections.notes.append(f"the table {name!r} is not known, and is left out")
    return sections


def _rows(name: str, table: Any) -> list[Row]:
    fields, data = [own.lower() for own in table["fields"]], table["data"]
    rows = data if not data or isinstance(data[0], list) else [data]
    return [
        typed(
            dict(zip(fields, cells, strict=False)),
            DEFAULTS[name],
            f"row {number} of {name!r}",
            NOUNS.get(name, name),
        )
        for number, cells in enumerate(rows, 1)
    ]
