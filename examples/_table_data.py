"""Reads a CSV file as spreadsheets save it. If a cell is ambiguous, the error names its line.

pandas' reader keeps no line numbers, and reads a whole column as text if one cell is not a number.
So the csv module splits the file here, and each column gets the type of most of its cells.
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
# A pattern for each decimal mark. The other mark, a space or an apostrophe may group thousands.
NUMBER = {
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
    separator = max(",;\t", key=lambda separator: _separator_score(lines, separator))
    table = _table(_records(lines, separator), has_header, target)
    cells, labels = _split_off_labels(table, target)
    for name in categories:
        _require_column(cells, name)
    # A cell such as 0,5 or 1,234.5 settles what 1,234 means in the rest of the file.
    first_cells = set(cells.head(1000).to_numpy().flat)
    known_marks = set(map(_decimal_marks, first_cells)) & {".", ","}
    if separator == ",":  # In such a file, "1,2" is more often a list than a number.
        known_marks -= {","}
    rows = pd.DataFrame(
        {
            name: _converted(cells[name], known_marks, separator, name in categories)
            for name in cells
        }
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
    except UnicodeDecodeError:  # A wrong code page garbles words, but they stay distinct.
        text = raw.decode("cp1252", "backslashreplace")
    if "\0" in text:
        raise ValueError("it is not plain text. Save it as CSV, in UTF-8.")
    return text.replace("\ufeff", "")


def _separator_score(lines: list[str], separator: str) -> tuple[int, int]:
    """Higher is better: the most rows of equal width, then the fewest cells left unsplit."""
    sample = islice(filter(str.strip, lines), 100)
    rows = [re.sub('"[^"]*"', "", line).split(separator) for line in sample]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    cells = [cell.strip() for row in rows for cell in row]
    joined = sum(bool(re.search("[,;\t]", cell)) and not _decimal_marks(cell) for cell in cells)
    return max(widths.values(), default=0), -joined


def _records(lines: list[str], separator: str) -> dict[int, list[str]]:
    """Maps the line on which each non-empty row starts to the row's cells."""
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    records, start = {}, 0
    try:
        for row in reader:
            if reader.line_num > start + 1:  # Check that no stray quote has merged several rows.
                next(csv.reader(lines[start : reader.line_num], reader.dialect, strict=True))
            if any(row := [cell.strip() for cell in row]):
                records[start + 1] = row
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {start + 1} leaves a quote open ({error}). Close it.") from None
    return records


def _table(records: dict[int, list[str]], has_header: bool, target: str | None) -> pd.DataFrame:
    """The cells as a frame with named columns. A row that ends early is padded with None."""
    longest = max(map(len, records.values()), default=0)
    padded = [row + [None] * (longest - len(row)) for row in records.values()]
    table = pd.DataFrame(padded, list(records), dtype=object)
    is_filled = table.notna() & (table != "")
    width = max(table.count(axis=1).mode(), default=0)
    if width < 2:
        raise ValueError("it needs at least 2 columns, separated by commas, semicolons or tabs.")
    # Skip title lines, which fill at most half of the columns. Without a header, the first row of
    # data may be as empty, so there the number of separators tells it from a title.
    is_wide = is_filled.sum(axis=1) > min(width, is_filled.any().sum()) / 2
    first = (is_wide if has_header else table.count(axis=1) > width / 2).idxmax()
    if first > table.index[0]:
        print(f"The table starts on line {first}. What is above it is left out.")
    table, header = table.loc[first:], records[first] if has_header else [""] * width
    if has_header:
        # Concatenated files repeat the header, so drop its copies. If the names are all numbers,
        # an equal row may be data, and is kept.
        repeats = [line for line in table.index if records[line] == header]
        table = table.drop(first if all(map(_decimal_marks, header)) else repeats)
        target_is_a_name = target in header and not _decimal_marks(target or "")
        if not target_is_a_name and _header_is_data(header, table):
            raise ValueError(
                f"line {first} holds values, not column names. Pass --no-header. If they are "
                "names after all, name the column of classes with --target."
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


def _header_is_data(header: list[str], table: pd.DataFrame) -> bool:
    """Whether the supposed header is really the first row of data.

    It is if its first or last cell, where the class would be, recurs in that column, and most of
    its cells are numbers or recur too. Consecutive whole numbers are taken for names.
    """
    recurs = [bool(name) and (table[place] == name).any() for place, name in enumerate(header)]
    values = np.logical_or(recurs, [bool(_decimal_marks(name)) for name in header])
    steps = set(np.diff([int(name) for name in header if name.isdecimal()]))
    is_count = steps == {1} and not any("." in name for name in header)  # As in 0, 1, 2.
    return (recurs[0] or recurs[-1]) and values.mean() > 0.5 and not is_count


def _are_row_names(cells: pd.Series) -> bool:
    """Row names count from 1 or are unique words. Other numbers may be cut at a decimal comma."""
    counts = all(cell == str(n) for n, cell in enumerate(cells, 1))
    return counts or (cells.is_unique and not any(map(_decimal_marks, cells)))


def _split_off_labels(table: pd.DataFrame, target: str | None) -> tuple[pd.DataFrame, pd.Series]:
    """The features and the labels. Drops rows without a class, such as units and footnotes."""
    target = table.columns[-1] if target is None else target
    _require_column(table, target)
    labels = table[target].fillna("").replace(r"^(-?\d+)\.0+$", r"\1", regex=True)
    labels = labels.replace(BOOLEANS)
    if len(lines := labels.index[labels.str.fullmatch(EMPTY)]):
        print(f"Rows without a class, left out: {len(lines):,}, first on line {lines[0]}")
    table, labels = table.drop(lines), labels.drop(lines).astype(str)
    if len(table) < 10:
        raise ValueError(
            f"it needs at least 10 rows with a class in {target!r}, and has {len(table)}."
        )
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


def _converted(
    column: pd.Series, known_marks: set[str], separator: str, is_category: bool
) -> pd.Series:
    """The column as numbers, dates or categories. Each distinct cell is converted once."""
    cells = column.drop_duplicates()
    words = cells[~cells.str.fullmatch(EMPTY)]
    values = words[~words.str.fullmatch(MISSING)]
    bare = values.str.replace("\N{MINUS SIGN}", "-")
    for unit in "$€£¥%":
        if bare.str.contains(unit, regex=False).all():
            bare = bare.str.replace(unit, "").str.strip()
    marks = bare.map(_decimal_marks)
    may_be_lists = separator == "," and "." not in set(marks)
    if may_be_lists and (known_marks or not bare.str.contains(",").any()):
        marks = marks.replace(",", "")  # These are lists such as 1,3, or addresses.
    if not is_category and values.str.fullmatch(DATE).sum() > len(values) / 2:
        typed = _dates(values)
    elif not is_category and _is_numeric(bare, marks != "", column.value_counts()[values]):
        typed = _numbers(bare, marks, known_marks, separator)
    else:
        values, typed = words, words.replace(BOOLEANS)
    if len(missing := cells.drop(values.index)[lambda missing: ~missing.isin(["", "?"])]):
        print(f"Missing in {column.name}: {', '.join(missing)}, first on line {missing.index[0]}")
    return typed.set_axis(values).reindex(column).set_axis(column.index)


def _decimal_marks(cell: str) -> str:
    """The decimal marks under which the cell is a valid number: ".", ",", both or none."""
    return "".join(mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell))


def _is_numeric(cells: pd.Series, is_number: pd.Series, counts: pd.Series) -> bool:
    """Whether most cells are numbers, and these are not codes such as 007, or 1, 2 and "more"."""
    numbers, non_numbers = cells[is_number], counts[~is_number.to_numpy()].sum()
    if not len(numbers) or non_numbers > counts.sum() / 2:
        return False
    # Many different words among the numbers suggest codes, such as ticket numbers or sizes.
    if len(cells) - len(numbers) > 2 and non_numbers > counts.sum() / 20:
        return False
    if not numbers.str.isdecimal().all():
        return True
    is_id = numbers.str.match(r"0\d\d").any() or _collide_as_floats(numbers)
    return not is_id and (non_numbers < 2 or (len(numbers) > 10 and non_numbers < counts.sum() / 5))


def _collide_as_floats(numbers: pd.Series) -> bool:
    return numbers.map(float).nunique() < numbers.map(int).nunique()


def _numbers(
    cells: pd.Series, marks: pd.Series, known_marks: set[str], separator: str
) -> pd.Series:
    _refuse(cells[marks == ""], "is among numbers. Correct or empty it, or delete the line")
    own = marks[marks.isin([".", ","])]
    if len(own) or len(known_marks) == 1:
        mark = own.mode()[0] if len(own) else min(known_marks)
        _refuse(cells[own.index[own != mark]], f"is among numbers whose decimal mark is {mark!r}")
    else:
        mark, unclear = ".", "[.,]" if separator == ";" else ","
        advice = (
            "is ambiguous: its mark may separate decimals or thousands. Save the file without "
            "thousands separators, or write a number such as 1,234.0 in the column"
        )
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
    _refuse(cells[dates.isna()], f"is not a date in its column's format. {advice}")
    return dates.dt.tz_localize(None)


def _refuse(cells: pd.Series, cause: str) -> None:
    """Raises an error about the first of these cells, if there are any."""
    if len(cells):
        raise ValueError(
            f"line {cells.index[0]}: {cells.iloc[0]!r} in {cells.name!r} {cause}. To take the "
            f"column as words, pass --categories {cells.name!r}."
        )
