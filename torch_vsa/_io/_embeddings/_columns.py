"""Finds the layout of a table that has further columns, or its whole vector in one cell."""

import re
from collections.abc import Sequence
from statistics import mode

from ._cells import has_decimal_commas, unwrapped_list
from ._collector import Collector
from ._column_rules import holds_lists, number_columns
from ._layout import ColumnLayout
from ._lines import Line
from ._sample_table import SampleTable

_DELIMITERS = "\t;,|: "


def find_column_layout(
    sample: Sequence[Line], separator: str, collector: Collector
) -> tuple[ColumnLayout, int] | None:
    """Returns the layout and the number of lines before the first row, or None for plain rows.

    ``separator`` is the one that splits the lines into the most numbers. If no delimiter gives a
    column of lists, we split at it, and look for columns that are neither the name nor the vector.
    """
    for delimiter in _DELIMITERS:
        table = SampleTable(sample, delimiter, "list", collector)
        if table.candidates and holds_lists(table, separator):
            return _column_layout(table, _list_column(table)), table.start
    # Between spaces, further columns cannot be told from the words of a name.
    if separator != " " or collector.options.picks_columns:
        table = SampleTable(sample, separator, "number", collector)
        if table.candidates and (vector := number_columns(table)):
            return _column_layout(table, vector), table.start
    return None


def _list_column(table: SampleTable) -> list[int]:
    """Picks the vector's column among those that hold lists."""
    if chosen := table.chosen_columns("vector_columns"):
        return chosen
    lists = [n for n in table.candidates if n not in table.chosen_names] or table.candidates
    # Beside lists of fractions, lists of whole numbers are taken for token ids.
    lists = [n for n in lists if table.has_fractions([n])] or lists
    if len(lists) == table.width == 2 and table.options.needs_names:
        return lists[1:]  # The first column must hold the names.
    if len(lists) > 1:
        raise table.ask_for("vector_columns", "the vectors may be in any of the columns", lists)
    return lists


def _name_column(table: SampleTable, vector: Sequence[int]) -> tuple[int, bool]:
    """The likeliest column of names, and whether it is certain enough to be used.

    Without ``name_column=``, that is the only text column whose values vary, or else the only
    column outside the vector.
    """
    others = [n for n in range(table.width) if n not in vector]
    others = [n for n in others if table.kinds[n] != "empty" or any(table.header[n : n + 1])]
    texts = [n for n in others if table.kinds[n] == "text"]
    varied = [n for n in texts if len(set(table.column(n))) >= min(2, len(table.body))]
    names = table.chosen_names or varied or others
    is_usable = len(names) == 1 and names[0] not in vector and table.kinds[names[0]] != "empty"
    if not is_usable and table.options.needs_names:
        raise table.ask_for(
            "name_column",
            "it is unclear which column holds the names. It must be a single column that is "
            "neither empty nor part of the vector, and the candidates are",
            varied or others or range(table.width),
        )
    return names[0] if names else 0, is_usable


def _column_layout(table: SampleTable, vector: Sequence[int]) -> ColumnLayout:
    name_column, named = _name_column(table, vector)
    if table.word2vec_sizes:
        table.collector.expect(*table.word2vec_sizes)
    # ColumnLayout joins a vector's cells with semicolons too, so that separator is tried first.
    vectors = [unwrapped_list(";".join(row[n] for n in vector)) for row in table.body]
    is_spaced = re.search(r"[\d.]\s+[-+.\d\u2212]", vectors[0])
    separator = next((each for each in ";|" if each in vectors[0]), " " if is_spaced else ",")
    numbers = [text.split(separator.strip() or None) for text in vectors]
    return ColumnLayout(
        separator,
        table.dim or mode(map(len, numbers)),
        decimal_comma=has_decimal_commas([number for row in numbers for number in row]),
        names_quoted=all(line.startswith('"') for _, line in table.sample[table.start :]),
        named=named,
        delimiter=table.delimiter,
        width=max(len(table.header) if table.delimiter != " " else 0, table.width),
        name_column=name_column,
        vector_columns=vector,
    )
