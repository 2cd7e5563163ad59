"""Telling the user how each column of a table was read."""

from bclightning.cli.terminal import say, show_table
from bclightning.data.tables import TableEncoder
from bclightning.errors import listing

_COLUMNS_SHOWN_SINGLY = 25


def show_columns(table: TableEncoder, briefly: bool) -> None:
    described = table.describe()
    if len(described) <= _COLUMNS_SHOWN_SINGLY and not briefly:
        return show_table("Columns", ["column", "read as"], described)
    for how in dict.fromkeys(how for _, how in described):
        names = [name for name, other in described if other == how]
        shown = listing(names, 5 if names[0] in table.features else 50)
        say(f"{len(names):,} column{'s' * (len(names) > 1)}, {how}: {shown}")
