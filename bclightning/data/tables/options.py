"""The settings that settle an ambiguous file."""

from dataclasses import dataclass

from bclightning.errors import InputError

_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_DECIMAL_NAMES = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file, given as `read.NAME=...` on the command line. What is None is detected.

    Attributes:
        encoding: A Python codec name, such as "cp1251".
        delimiter: One character, or "comma", "semicolon", "tab", "pipe" or "space".
        decimal: "." or ",", or "point" or "comma".
        header_row: The line that holds the column names, counted from 1. Without a header, the first row of data.
        sheet: A worksheet's name, or its position counted from 1.
        header: Whether the file has column names. Without them, the columns are called 1, 2, ...
        member: The file to read in a zip or tar archive.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    header: bool | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            object.__setattr__(self, "encoding", str(self.encoding))  # Hydra makes a number of 1252
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"read.encoding={self.encoding} is not a text encoding. Use a name like utf-8, cp1252 or shift_jis."
                ) from None
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(str(self.delimiter).lower(), str(self.delimiter))
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise InputError(
                    f"read.delimiter={self.delimiter!r} cannot separate cells. "
                    "Use one character, or comma, semicolon, tab, pipe or space."
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            decimal = _DECIMAL_NAMES.get(str(self.decimal).lower(), self.decimal)
            if decimal not in (".", ","):
                raise InputError(f"read.decimal={self.decimal!r} is not a decimal mark. Use point or comma.")
            object.__setattr__(self, "decimal", decimal)
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 1):
            raise InputError(f"read.header_row={self.header_row!r} is not a line number. The first line is 1.")
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError(f"read.header={self.header!r} is neither true nor false. For a line, set read.header_row.")
        if self.member is not None:
            object.__setattr__(self, "member", str(self.member))

    @property
    def given_keys(self) -> list[str]:
        """Those that are set, as the command line spells them."""
        return [f"read.{name}" for name, value in vars(self).items() if value is not None]
