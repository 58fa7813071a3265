"""Reads a CSV file as spreadsheets save it, and names the line where it would have to guess.

pandas' reader keeps no line numbers, and turns a column into words for one stray cell. So the csv
module splits the file, and each column gets the type of most of its cells.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

EMPTY = re.compile(r"\??|#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|ERROR!|##+)")
# These are missing only among numbers and dates: "NA" may be Namibia, and "None" an answer.
MISSING = re.compile(r"(?i)n/?a|<na>|-?na[nt]|null|none|[-+]?inf(inity)?|-+|\.|-?1\.#\w+")
TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|mean|average):?")
BOOLEANS = {"TRUE": "True", "true": "True", "FALSE": "False", "false": "False"}
NUMBER = {  # By decimal mark. The other mark, a space or an apostrophe may group the thousands.
    ".": re.compile(r"[-+]?(?=\.?\d)(\d*|[1-9]\d?\d?([,'\s]\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?=,?\d)(\d*|[1-9]\d?\d?([.'\s]\d{3})+)(,\d+)?([eE][-+]?\d+)?"),
}
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"(?i)(\d{4}[-/.][01]?\d[-/.][0-3]?\d|\d\d?\.\d\d?\.\d{4}|([0-3]?\d[-/][0-3]?\d[-/]"
    rf"|\d\d\.[01]\d\.|\d\d?[- ]{MONTH}[- ]|{MONTH} \d\d?,? )(\d\d)?\d\d)([T, ]+\d.*)?"
)


def load(
    file: Path, target: str | None, has_header: bool, categories: Sequence[str] = ()
) -> tuple[pd.DataFrame, pd.Series]:
    """The rows and their classes, indexed by line. Prints the type of each column."""
    lines = io.StringIO(_text(file), newline=None).readlines()
    separator = max(",;\t", key=lambda separator: _fit(lines, separator))
    cells, labels = _labelled(_table(_records(lines, separator), has_header, target), target)
    for name in categories:
        _require_column(cells, name)
    # A cell such as 0,5 or 1,234.5 settles what 1,234 means in the rest of the file.
    proven = {_marks(cell) for cell in set(cells.head(1000).to_numpy().flat)} & {".", ","}
    if separator == ",":  # There, "1,2" is more often a list than a number.
        proven -= {","}
    rows = pd.DataFrame(
        {name: _typed(cells[name], proven, separator, name in categories) for name in cells}
    )
    kinds = {"f": "Numbers", "M": "Dates", "O": "Categories"}
    kind = rows.dtypes.map(lambda dtype: kinds[dtype.kind]).where(rows.count() > 0, "Empty")
    for title, names in kind.groupby(kind, sort=False).groups.items():
        print(f"{title}: {', '.join(names)}")
    counts = (f"{label} ({count:,})" for label, count in labels.value_counts().items())
    print(f"Classes in {labels.name}: {', '.join(counts)}")
    if (kind == "Empty").all():
        raise ValueError(f"it has no values beside the classes in {labels.name!r}.")
    return rows.dropna(axis=1, how="all"), labels


def _text(file: Path) -> str:
    with get_handle(file, "rb", compression="infer", is_text=False) as opened:
        raw = opened.handle.read()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:  # The wrong code page misspells words, but keeps them apart.
        text = raw.decode("cp1252", "backslashreplace")
    if "\0" in text:
        raise ValueError("it is not plain text. Save it as CSV, in UTF-8.")
    return text.replace("\ufeff", "")


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """The right separator gives rows of one width. In a tie, it leaves the fewest cells joined."""
    sample = islice(filter(str.strip, lines), 100)
    rows = [re.sub('"[^"]*"', "", line).split(separator) for line in sample]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    cells = [cell.strip() for row in rows for cell in row]
    joined = sum(bool(re.search("[,;\t]", cell)) and not _marks(cell) for cell in cells)
    return max(widths.values(), default=0), -joined


def _records(lines: list[str], separator: str) -> dict[int, list[str]]:
    """The cells of each row that has any, by the line on which it starts."""
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    records, start = {}, 0
    try:
        for row in reader:
            if reader.line_num > start + 1:  # A stray quote would swallow the rows below it.
                next(csv.reader(lines[start : reader.line_num], reader.dialect, strict=True))
            if any(row := [cell.strip() for cell in row]):
                records[start + 1] = row
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {start + 1} leaves a quote open ({error}). Close it.") from None
    return records


def _table(records: dict[int, list[str]], has_header: bool, target: str | None) -> pd.DataFrame:
    """The cells under their names, with None where a row ends early."""
    longest = max(map(len, records.values()), default=0)
    padded = [row + [None] * (longest - len(row)) for row in records.values()]
    table = pd.DataFrame(padded, list(records), dtype=object)
    is_filled = table.notna() & (table != "")
    width = max(table.count(axis=1).mode(), default=0)
    if width < 2:
        raise ValueError("it needs 2 columns, separated by commas, semicolons or tabs.")
    # A title fills at most half of the columns. A row of data may too, but it has all separators.
    is_wide = is_filled.sum(axis=1) > min(width, is_filled.any().sum()) / 2
    first = (is_wide if has_header else table.count(axis=1) > width / 2).idxmax()
    if first > table.index[0]:
        print(f"The table starts on line {first}. What is above it is left out.")
    table, header = table.loc[first:], records[first] if has_header else [""] * width
    if has_header:  # Files that were joined repeat it, but a row may equal a header of numbers.
        repeats = [line for line in table.index if records[line] == header]
        table = table.drop(first if all(map(_marks, header)) else repeats)
        if (target not in header or _marks(target or "")) and _are_values(header, table):
            raise ValueError(
                f"line {first} holds values, not names. Pass --no-header. If they are names, "
                "give that of the classes with --target."
            )
    is_filled = is_filled.loc[table.index]
    if width == len(header) + 1 and is_filled[width - 1].mean() > 0.5 and _are_row_names(table[0]):
        print(f"Line {first} lacks one name, so the first column is taken for R's row names.")
        header, is_filled[0] = ["", *header], False
    if (is_long := is_filled.iloc[:, len(header) :].any(axis=1)).any():
        raise ValueError(
            f"line {is_long.idxmax()} has more than the {len(header)} cells of line {first}. "
            "Put quotes around cells that hold the separator, and delete any title."
        )
    places: dict[str, int] = {}
    for place, given in enumerate(header):
        name, copies = given or str(place), 0
        while name in places:
            name = f"{given or place}.{(copies := copies + 1)}"
        if given and copies:
            print(f"Line {first} repeats the name {given}, so column {place + 1} is {name}.")
        if given or is_filled[place].any():
            places[name] = place
    return table[list(places.values())].set_axis(list(places), axis=1)


def _are_values(header: list[str], table: pd.DataFrame) -> bool:
    """A first row of data repeats a class at one end, and holds mostly numbers or repeats."""
    recurs = [bool(name) and (table[place] == name).any() for place, name in enumerate(header)]
    values = np.logical_or(recurs, [bool(_marks(name)) for name in header])
    steps = set(np.diff([int(name) for name in header if name.isdecimal()]))
    is_count = steps == {1} and not any("." in name for name in header)  # As in 0, 1, 2.
    return (recurs[0] or recurs[-1]) and values.mean() > 0.5 and not is_count


def _are_row_names(cells: pd.Series) -> bool:
    """Words, or a count from 1. Other numbers may be the halves of a decimal comma."""
    counts = all(cell == str(n) for n, cell in enumerate(cells, 1))
    return counts or (cells.is_unique and not any(map(_marks, cells)))


def _labelled(table: pd.DataFrame, target: str | None) -> tuple[pd.DataFrame, pd.Series]:
    """Leaves out the rows without a class, which also covers units and footnotes."""
    target = table.columns[-1] if target is None else target
    _require_column(table, target)
    labels = table[target].fillna("").replace(r"^(-?\d+)\.0+$", r"\1", regex=True)
    labels = labels.replace(BOOLEANS)
    if len(lines := labels.index[labels.str.fullmatch(EMPTY)]):
        print(f"Rows without a class, left out: {len(lines):,}, first on line {lines[0]}")
    table, labels = table.drop(lines), labels.drop(lines).astype(str)
    if len(table) < 10:
        raise ValueError(f"it needs 10 rows with a class in {target!r}, and has {len(table)}.")
    if (is_short := table.isna().any(axis=1)).any():
        print(f"Short rows, padded: {is_short.sum():,}, first on line {is_short.idxmax()}")
        table = table.fillna("")
    for column in labels, table.iloc[:, 0]:
        if TOTAL.fullmatch(last := column.iloc[-1]) and (column == last).sum() == 1:
            raise ValueError(f"line {table.index[-1]} is a summary, {last!r}. Delete it.")
    if not 2 <= labels.nunique() <= len(labels) / 2:
        raise ValueError(
            f"column {target!r} has {labels.nunique():,} distinct values in {len(labels):,} rows. "
            "Name the column of classes with --target."
        )
    return table.drop(columns=target), labels


def _require_column(table: pd.DataFrame, name: str) -> None:
    if name not in table:
        raise ValueError(f"it has no column {name!r}. Choose from {', '.join(table.columns)}.")


def _typed(column: pd.Series, proven: set[str], separator: str, is_category: bool) -> pd.Series:
    """Numbers, dates or categories. It converts each distinct cell once."""
    cells = column.drop_duplicates()
    words = cells[~cells.str.fullmatch(EMPTY)]
    values = words[~words.str.fullmatch(MISSING)]
    bare = values.str.replace("\N{MINUS SIGN}", "-")
    for unit in "$€£¥%":
        if bare.str.contains(unit, regex=False).all():
            bare = bare.str.replace(unit, "").str.strip()
    marks = bare.map(_marks)
    if separator == "," and "." not in set(marks) and (proven or not bare.str.contains(",").any()):
        marks = marks.replace(",", "")  # These are lists such as 1,3, or addresses.
    if not is_category and values.str.fullmatch(DATE).sum() > len(values) / 2:
        typed = _dates(values)
    elif not is_category and _is_numeric(bare, marks != "", column.value_counts()[values]):
        typed = _numbers(bare, marks, proven, separator)
    else:
        values, typed = words, words.replace(BOOLEANS)
    if len(lost := cells.drop(values.index)[lambda lost: ~lost.isin(["", "?"])]):
        print(f"Missing in {column.name}: {', '.join(lost)}, first on line {lost.index[0]}")
    return typed.set_axis(values).reindex(column).set_axis(column.index)


def _marks(cell: str) -> str:
    """The decimal marks with which the cell is a number."""
    return "".join(mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell))


def _is_numeric(cells: pd.Series, is_number: pd.Series, counts: pd.Series) -> bool:
    """Whether most cells are numbers, and these are not codes such as 007, or 1, 2 and "more"."""
    numbers, strays = cells[is_number], counts[~is_number.to_numpy()].sum()
    if not len(numbers) or strays > counts.sum() / 2:
        return False
    if len(cells) - len(numbers) > 2 and strays > counts.sum() / 20:  # Such as tickets or sizes.
        return False
    if not numbers.str.isdecimal().all():
        return True
    is_id = numbers.str.match(r"0\d\d").any() or _collide_as_floats(numbers)
    return not is_id and (strays < 2 or (len(numbers) > 10 and strays < counts.sum() / 5))


def _collide_as_floats(numbers: pd.Series) -> bool:
    return numbers.map(float).nunique() < numbers.map(int).nunique()


def _numbers(cells: pd.Series, marks: pd.Series, proven: set[str], separator: str) -> pd.Series:
    _refuse(cells[marks == ""], "is among numbers. Correct or empty it, or delete the line")
    own = marks[marks.isin([".", ","])]
    if len(own) or len(proven) == 1:
        mark = own.mode()[0] if len(own) else min(proven)
        _refuse(cells[own.index[own != mark]], f"is among numbers whose decimal mark is {mark!r}")
    else:
        mark, unclear = ".", "[.,]" if separator == ";" else ","
        advice = "may have decimals or thousands. Save it with no thousands mark, or add a decimal"
        _refuse(cells[cells.str.contains(unclear)], advice)
    digits = cells.str.replace(rf"[^-+\deE{mark}]", "", regex=True).str.replace(",", ".")
    return digits.map(float).astype(float).replace([np.inf, -np.inf], np.nan)


def _dates(cells: pd.Series) -> pd.Series:
    advice = "Write dates as 2024-01-31"
    _refuse(cells[~cells.str.fullmatch(DATE)], f"is among dates. {advice}")
    _refuse(cells[~cells.str.match(r"[^:]*\d{4}")], f"has no century. {advice}")
    year_last = r"^(\d\d?)([-/.])(\d\d?)[-/.](\d{4})"
    left, mark, right, _ = (part for _, part in cells.str.extract(year_last).dropna().items())
    is_day_first = (left.astype(int) > 12).any() or (mark == ".").any()
    if not is_day_first and (right.astype(int) <= 12).all():
        _refuse(cells[left.index], f"may start with the day or the month. {advice}")
    ordered = cells.str.replace(year_last, r"\4-\3-\1" if is_day_first else r"\4-\1-\3", regex=True)
    dates = pd.to_datetime(ordered, format="mixed", errors="coerce", utc=True)
    _refuse(cells[dates.isna()], f"is no date in its column's format. {advice}")
    return dates.dt.tz_localize(None)


def _refuse(cells: pd.Series, cause: str) -> None:
    """Stops at the first of these cells, if there are any."""
    if len(cells):
        raise ValueError(
            f"line {cells.index[0]}: {cells.iloc[0]!r} in {cells.name!r} {cause}. To take the "
            f"column as words, pass --categories {cells.name!r}."
        )
