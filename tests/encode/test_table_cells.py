"""Cells that a naive conversion would round or overflow, and rarer types of Arrow and polars."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from math import inf

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import torch
from conftest import peak_bytes
from dateutil import tz

import torch_vsa as vsa
from torch_vsa._utils import _chunks
from torch_vsa.encode import Table

LAYER = vsa.OctonionBind(256)
IDS = [2**60 + 1, 2**60 + 2]
DECIMALS = [*map(Decimal, IDS)]
TWICE = [datetime(2023, 10, 29, 2, 30, tzinfo=tz.gettz("Europe/Oslo"), fold=n) for n in (0, 1)]
IN_UTC = [datetime(2023, 10, 29, hour, 30, tzinfo=UTC) for hour in (0, 1)]
ENDS = [datetime(1677, 9, 21, 0, 12, 43, 145224), datetime(2262, 4, 11, 23, 47, 16, 854775)]
STAMPS = pd.Series([pd.Timestamp.min, pd.Timestamp.max])
WORDS = ["b", None, "a", "a"]

COLUMNS = {
    "decimals": (DECIMALS, IDS),
    "small and large decimals": ([Decimal(5), *DECIMALS, Decimal("NaN")], [5, *IDS, None]),
    "arrow's decimals": (pa.array([*DECIMALS, None]), [*IDS, None]),
    "polars' decimals": (pl.Series(DECIMALS), IDS),
    "fractions": ([*map(Fraction, IDS)], IDS),
    "ids among floats": ([0.5, *IDS, inf, -inf], [0.5, *IDS, inf, -inf]),
    "int128": (pl.Series([2**100, None, 2**100 + 1], dtype=pl.Int128), [2**100, None, 2**100 + 1]),
    "clocks go back": (TWICE, IN_UTC),
    "the same as objects": (pd.Series(TWICE, dtype=object), IN_UTC),
    "pandas' ends": (STAMPS, ENDS),
    "the same, one by one": (list(STAMPS.to_numpy()), ENDS),
    "the same, zoned": (STAMPS.dt.tz_localize("UTC"), [x.replace(tzinfo=UTC) for x in ENDS]),
    "the same in arrow": (pa.array(STAMPS), ENDS),
    "least duration": (pd.Series([pd.Timedelta.min]), [timedelta(microseconds=-(2**63) // 1000)]),
    "months": (np.array(["2020-02", "NaT"], "M8[M]"), [datetime(2020, 2, 1), None]),
    "days": (np.array(["0001-01-01", "9999-12-31"], "M8[D]"), [date.min, date.max]),
    "string view": (pa.array(WORDS, pa.string_view()), WORDS),
    "run ends": (pc.run_end_encode(pa.array(WORDS)), WORDS),
    "run ends of ids": (pc.run_end_encode(pa.array([*IDS, None])), [*IDS, None]),
    "dictionary": (pa.array(WORDS).dictionary_encode(), WORDS),
    "dictionary with a null": (pa.array(WORDS).dictionary_encode(null_encoding="encode"), WORDS),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_cells_come_back_exactly(name):
    column, expected = COLUMNS[name]
    forms = [{"x": column}]
    if isinstance(column, pa.Array):
        forms += [pa.table(forms[0]), pa.record_batch(forms[0])]
    for rows in forms:
        table = Table(LAYER, {"x": []})
        table.load_state_dict(Table.from_data(LAYER, rows).state_dict())
        assert [row.get("x") for row in table.read(table(rows)).value] == expected


def test_declared_ids_are_the_same_as_decimals_and_as_integers():
    for declare in (list, tuple):
        table = Table(LAYER, {"x": declare(DECIMALS)})
        assert [row["x"] for row in table.read(table({"x": DECIMALS})).value] == IDS
        assert torch.equal(table({"x": DECIMALS}), Table(LAYER, {"x": declare(IDS)})({"x": IDS}))


def test_decimals_find_the_floats_that_an_earlier_table_holds():
    assert Table(LAYER, {"x": [1.0, float(IDS[0])]}).indices({"x": DECIMALS[:1]}).tolist() == [[1]]


def test_the_nearest_level_among_ids_and_floats():
    table = Table.from_data(LAYER, {"x": [1, 2, *IDS, inf]})
    found = table.indices({"x": [1.4, 1.6, 2.0**60, 2**60 + 3, 1e300, inf]})
    assert found.flatten().tolist() == [0, 1, 2, 3, 3, 4]


@pytest.mark.parametrize(
    "column",
    [
        np.array(["12000-01-01"], "M8[D]"),
        np.array(["-0005-01-01"], "M8[s]"),
        np.array(["600000-01-01"], "M8[s]"),
        [np.datetime64("12000-01-01T00")],
        np.array([2**62], "m8[s]"),
        pa.array([4_000_000], pa.date32()),
        pl.Series([4_000_000]).cast(pl.Date),
    ],
)
def test_a_time_that_python_cannot_hold_is_refused_with_its_column(column):
    with pytest.raises(ValueError, match="Column 'end'.*years 1 to 9999"):
        Table.from_data(LAYER, {"end": column})


def test_far_dates_take_the_nearest_level_of_a_table_that_exists():
    table = Table(LAYER, {"x": (date(2000, 1, 1), date(2020, 1, 1))}, levels=3)
    for unit in "Ds":
        far = np.array(["600000-01-01", "-600000-01-01"], f"M8[{unit}]")
        assert table.indices({"x": far}).flatten().tolist() == [2, 0]


def test_arrows_repeated_names_are_refused():
    with pytest.raises(ValueError, match="2 columns named 'x'"):
        Table.from_data(LAYER, pa.table([[1], [2]], names=["x", "x"]))


def test_reading_holds_one_copy_of_the_table(monkeypatch):
    monkeypatch.setattr(_chunks, "rows_per_chunk", lambda *_: 50)
    table = Table(LAYER, {"id": list(range(2000)), "x": ["a"]})
    c = table({"id": 1234, "x": "a"})
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        assert table.read(c).value == {"id": 1234, "x": "a"}
    assert 1 < peak_bytes(profile) / (2000 * 256 * 4) < 1.2
