"""What one cell looks like."""

import re

YEARS = range(1801, 2300)
"""Consecutive whole numbers that start in this range are taken for years. A wider one would take data for labels."""

_MARKS = (
    " - -- --- \u2013 \u2014 . .. ? #div/0! #value! #num! #ref! #nv #n/a \\n na n/a n.a. <na> nan nat null none missing"
)
MISSING = frozenset(_MARKS.split(" "))
# Full-width characters become ASCII, other dashes become a minus sign, and currency signs go.
_NOISE = {0xFF00 + k: 0x20 + k for k in range(1, 27)} | str.maketrans(
    {"\u2212": "-", "\u2013": "-"} | dict.fromkeys("$\u20ac\u00a3\u00a5")
)
# A blank or an apostrophe between groups of three digits.
_GROUPS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
# Digits with marks of either kind, also in Indian grouping, and an exponent.
_DIGITS = r"(?:\d+(?:[.,]\d{3})*(?:[.,]\d*)?|[.,]\d+|\d{1,2}(?:,\d\d)+,\d{3}(?:\.\d*)?)(?:[eEdD][-+]?\d+)?"
# A negative number may be in parentheses, or have its sign behind it.
_NUMBER = re.compile(rf"(\(?)([-+]?)\s*({_DIGITS})\s*(%?)(-?)(\)?)", re.ASCII)


def trimmed(cell: str) -> str:
    """The cell without blanks, and without the wrappers by which a spreadsheet keeps a value as text."""
    cell = cell.strip().strip("\ufeff\u200b").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def number_parts(cell: str) -> tuple[str, bool, bool] | None:
    """The digits with their marks, whether the number is negative, and whether it is a percentage."""
    match = _NUMBER.fullmatch(_GROUPS.sub("", cell.translate(_NOISE)).strip())
    if match is None:
        return None
    opens, sign, digits, percent, trailing, closes = match.groups()
    if bool(opens) != bool(closes) or sum(map(bool, (opens, sign, trailing))) > 1:
        return None
    return digits, bool(opens or trailing or sign == "-"), bool(percent)


def is_number(cell: str) -> bool:
    return number_parts(cell) is not None


def is_missing(cell: str, words: frozenset[str]) -> bool:
    """Whether the cell is a usual mark of a missing value, or one of the user's `words`."""
    return (lower := cell.lower()) in MISSING or lower in words
