"""Tables as people save them: CSV in any common dialect or encoding, gzipped or not, and xlsx.

    table = read_table(
        path, ["station"], optional=["demand", "slot"], aliases={"station": ["name", "id"]}
    )
    names = table.text("station")
    demand = table.numbers("demand", default=np.inf, infinite=True)
    table.require(demand >= 0, "demand", "is negative")
    if "slot" in table:
        slots = table.integers("slot")

Columns match whatever their case, spaces, underscores and bracketed unit. A missing required
column, or a near miss of an optional one, is refused with a suggestion; other columns are left
alone. A gap is an error unless `default` is given, which also stands in for an absent column.

`Table` has `text`, `categories`, `numbers`, `matrix`, `integers` and `times` for columns; `names`,
`lines` and `len` for its shape; and `error` and `require` to refuse a row in the same words, naming
file, line, column and value. Every refusal is an `InputError`.

`parsing` turns a file into cells, and `series` reads exports of readings over time. This folder may
import `coblock` and `coblock.extend`, and no application.

A reader takes a DataFrame wherever it takes a path (`Source`), and accounts for all of its input:

    table.check_names("station")                     # warns of "Alder" beside "ALDER"
    table = table.only(in_service, "out of service")  # or table.drop(rows, why), to keep them there
    table.merge(repeats, "listed twice")
    table.take([3, 4], "the time")                   # only for columns read by position
    table.leave(["remark"], "a comment")             # only to give a reason, or to stop a warning
    account = table.account()

An `Account` is plain data. A result gives its accounts to `account_lines` for its summary, and
under the key `inputs` in its JSON; an export gives them to `log_accounts`. To send one from an
agent, use `msgspec.to_builtins`, and `msgspec.convert(data, Account)` to get it back.

`write_csv(path, {"name": values})` replaces a file atomically; no text in it can act as a formula.

Apache Arrow parses and holds the cells. It is imported when the first table is read.
"""

from coblock.apps.tables.account import Account, account_lines, log_accounts
from coblock.apps.tables.parsing.frames import Named, Source, is_frame, source_name
from coblock.apps.tables.reading import read_table
from coblock.apps.tables.table import Table
from coblock.apps.tables.writing import write_csv

__all__ = [
    "Account",
    "Named",
    "Source",
    "Table",
    "account_lines",
    "is_frame",
    "log_accounts",
    "read_table",
    "source_name",
    "write_csv",
]
