import io
from datetime import UTC, date, datetime, time, timedelta, timezone
from math import inf, nan

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from conftest import ROOT
from safetensors.torch import load, load_file, save
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.encode import Table

FIXTURES = ROOT / "tests" / "fixtures" / "v2" / "table"
COLUMNS = {
    "age": [31, 64, None, 18],
    "height": [1.5, None, 1.75, 1.625],
    "member": [True, False, None, True],
    "city": ["oslo", None, "rome", "köln"],
    "born": [date(1990, 1, 2), date(1950, 3, 4), date(2001, 5, 6), None],
    "seen": [None, datetime(2020, 1, 1, 12, 0, 0, 1), datetime(2021, 2, 3), datetime(1969, 4, 5)],
    "paid": [datetime(2020, 1, 1, hour, tzinfo=UTC) for hour in (1, 2, 3)] + [None],
    "wakes": [time(6, 30), None, time(7), time(23, 59, 59)],
    "stay": [timedelta(days=2), timedelta(seconds=-1), None, timedelta(0)],
}
ROWS = [{name: x[n] for name, x in COLUMNS.items() if x[n] is not None} for n in range(4)]
HOURS = pd.DataFrame({"age": [31, 64], "per week": [40, 10]})
FORMS = {
    "dicts": lambda: ROWS,
    "lists": lambda: [list(row) for row in zip(*COLUMNS.values(), strict=True)],
    "pandas": lambda: pd.DataFrame(COLUMNS, index=[7, 7, 3, 0]),
    "pandas, nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas, arrow": lambda: pl.DataFrame(COLUMNS).to_pandas(use_pyarrow_extension_array=True),
    "pandas, objects": lambda: pd.DataFrame(COLUMNS, dtype=object),
    "pandas, categorical": lambda: pd.DataFrame(COLUMNS).astype({"city": "category"}),
    "pandas, dates": lambda: pd.DataFrame(COLUMNS).astype({"born": "M8[ns]"}),
    "pandas' array": lambda: pd.DataFrame(COLUMNS).to_numpy(),
    "pandas' records": lambda: pd.DataFrame(COLUMNS).to_dict("records"),
    "named tuples": lambda: list(pd.DataFrame(COLUMNS).iloc[:, ::-1].itertuples(index=False)),
    "iterrows": lambda: [row for _, row in pd.DataFrame(COLUMNS).iloc[:, ::-1].iterrows()],
    "pandas' series": lambda: dict(pd.DataFrame(COLUMNS)),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars, categorical": lambda: pl.DataFrame(COLUMNS).cast({"city": pl.Categorical}),
    "arrow": lambda: pl.DataFrame(COLUMNS).to_arrow(),
}


def fitted(rows, dim=256, **options):
    return Table.from_data(vsa.OctonionBind(dim), rows, **options)


def declared(dim=256, **columns):
    return Table(vsa.OctonionBind(dim), columns)


def read_back(table, rows):
    return table.read(table(rows)).value


def census(count):
    draw = np.random.default_rng(0)
    numbers = {f"number {n}": draw.lognormal(size=count) for n in range(6)}
    words = {f"word {n}": draw.integers(n, size=count).astype(str) for n in (2, 5, 7, 14, 16, 41)}
    return pd.DataFrame(numbers | words).mask(draw.random((count, 12)) < 0.1)


@pytest.mark.parametrize("form", FORMS)
def test_all_forms_give_the_same_vectors(form):
    rows, table = FORMS[form](), fitted(COLUMNS)
    assert torch.equal(table(rows), table(COLUMNS))
    if form not in ("lists", "pandas' array"):  # These have no names.
        assert_close(fitted(rows)(rows), table(COLUMNS))


def test_arrays_and_tensors_agree():
    x = torch.tensor([[0.5, 2], [nan, 3], [-1, 8]])
    masked = np.ma.masked_equal(x.nan_to_num(99).numpy(), 99)
    forms = x.bfloat16(), x.double().numpy(), x.tolist(), masked, pd.DataFrame(x.numpy())[[1, 0]]
    for rows in forms:
        assert_close(fitted(rows)(rows), fitted(x)(x))


def test_rounded_data_is_the_same_in_both_precisions():
    x = np.random.default_rng(0).uniform(-3, 9, (500, 4)).round(2)
    forms = x, x.astype(np.float32)
    found = [fitted(seen).indices(given) for seen in forms for given in forms]
    assert all(torch.equal(each, found[0]) for each in found)
    late = declared(x=(2e9, 2e9 + 1000))  # float32 cannot tell these levels apart.
    assert late.indices({"x": [2e9 + 4.9, 2e9 + 5.1]})[:, 0].tolist() == [0, 1]


def test_categories_are_the_same_in_both_precisions():
    forms = np.array([0.1, 0.2, 2**24]), np.array([0.1, 0.2, 2**24], np.float32)
    for listed, given in (forms, forms[::-1]):
        table = Table(vsa.OctonionBind(8), {"x": list(listed)}, unknown="missing")
        assert table.indices({"x": [*given, 0.3, 2.0**24 + 1]})[:, 0].tolist() == [0, 1, 2, -1, -1]


def test_an_extra_cell_may_hold_anything():
    table = fitted(COLUMNS)
    assert torch.equal(table({**ROWS[0], "tags": ["a", "b"]}), table(ROWS[0]))


def test_cells_come_back_in_their_own_types():
    for rows in (COLUMNS, pl.DataFrame(COLUMNS), pd.DataFrame(COLUMNS).convert_dtypes()):
        found = read_back(fitted(rows), rows)
        assert found == ROWS
        assert [[*map(type, row.values())] for row in found] == [
            [*map(type, row.values())] for row in ROWS
        ]


def test_time_zones_are_compared_as_moments():
    table, east = fitted(COLUMNS), timezone(timedelta(hours=2))
    assert read_back(table, {"paid": datetime(2020, 1, 1, 4, tzinfo=east)}) == {
        "paid": datetime(2020, 1, 1, 2, tzinfo=UTC)
    }
    with pytest.raises(TypeError, match="'paid' takes datetimes with a time zone"):
        table({"paid": datetime(2020, 1, 1)})


@pytest.mark.parametrize("family", [vsa.OctonionBind, vsa.HRRBind, vsa.VTBBind])
def test_a_row_is_the_sum_of_independent_cells_of_unit_variance(family):
    table = Table.from_data(family(4096), COLUMNS)
    cells = table([{name: cell} for name, cell in ROWS[0].items()])
    assert_close(table(ROWS[0]), cells.sum(0))
    assert_close(cells @ cells.mT / 4096, torch.eye(len(cells)), atol=0.07, rtol=0)
    assert not table([{}]).any()


def test_the_cosine_of_levels_falls_in_a_straight_line():
    c = declared(1000, x=(0, 10))({"x": [0, 2.5, 5, 10, 99]})
    assert_close(c @ c[0] / 1000, torch.tensor([1, 0.75, 0.5, 0, 0]), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("ends", "cell", "expected"),
    [
        ((0, 100), 31.4, 31),
        ((18, 90), 31, 31),
        ((0, 1), 0.251, 0.25),
        ((0, 7), 3, 3.0),
        ((0, 250), 11, 10),
        ((0.0, 100.0), -5, 0.0),
        ((date(2020, 1, 1), date(2020, 1, 31)), datetime(2020, 1, 9, 3), date(2020, 1, 9)),
    ],
)
def test_ranges(ends, cell, expected):
    found = read_back(declared(x=ends), {"x": cell})["x"]
    assert (found, type(found)) == (expected, type(expected))


def test_levels_lie_at_the_quantiles():
    x = np.random.default_rng(0).lognormal(0, 3, 1001)
    levels = np.array(fitted({"x": x}, levels=11).columns["x"])
    assert np.array_equal(levels, np.quantile(x, np.linspace(0, 1, 11), method="nearest"))
    nearest = np.abs(x[:, None] - levels).argmin(1)
    assert fitted({"x": x}, levels=11).indices({"x": x})[:, 0].tolist() == nearest.tolist()


def test_a_common_value_leaves_levels_for_the_others():
    assert len(fitted({"x": [0] * 900 + list(range(100))}, levels=16).columns["x"]) == 16


def test_infinities_get_levels_beside_the_finite_ends():
    table = fitted({"x": [-inf, *range(101), inf]}, levels=5)
    assert table.columns["x"] == (-inf, 0, 50, 100, inf)
    assert table.indices({"x": [-inf, -1e300, 1e300, inf]})[:, 0].tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize(
    "cells",
    [
        [7, 7],
        [None, None],
        [-inf, inf],
        [-inf, -1e308, 0.0, 5e-324, 1.0, 1 + 2**-52, 1e308, inf],
        [2**62, 2**62 + 1, None, -(2**63)],
        [2**70, 2**70 + 1, 0],
        ["", "1", "nan", None],
    ],
)
def test_a_few_values_are_kept_exactly(cells):
    found = read_back(fitted({"x": cells}, levels=8), {"x": cells})
    assert [row.get("x") for row in found] == cells


def test_stored_vectors_outlive_new_columns_and_categories():
    old = declared(age=(0, 100), city=["oslo", "rome"])
    new = declared(pet=["cat"], city=["bern", "rome", "oslo"], age=(0, 100))
    rows = [{"age": 31, "city": "oslo"}, {"city": "rome"}]
    assert_close(new(rows), old(rows))
    assert new.read(old(rows)).value == rows
    table = fitted(COLUMNS)
    assert torch.equal(Table(table.layer, table.columns)(COLUMNS), table(COLUMNS))


def test_the_seed_alone_decides():
    before = torch.get_rng_state()
    c, other = (fitted(COLUMNS, 4096, seed=seed)(COLUMNS) for seed in (0, 1))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.cosine_similarity(c, other).abs().max() < 0.07


def test_unseen_categories():
    row = {"age": 31, "city": "olso"}
    with pytest.raises(ValueError, match="'city' has no category 'olso'. Did you mean 'oslo'"):
        fitted(COLUMNS)(row)
    assert read_back(fitted(COLUMNS, unknown="missing"), row) == {"age": 31}


@pytest.mark.parametrize("family", [vsa.OctonionBind, vsa.HRRBind])
def test_rows_with_many_ids_are_read_at_any_scale_and_in_noise(family):
    rows = census(5000).assign(id=[f"id {n}" for n in range(5000)])
    table, rows = Table.from_data(family(1024), rows), rows[:40]
    c = table(rows)
    for given, residual in (
        (c * torch.logspace(-20, 20, 40)[:, None], 0),
        (c + 0.3 * torch.randn(c.shape), 0.09),
    ):
        found = table.read(given)
        assert torch.equal(table.indices(found.value), table.indices(rows))
        assert found.residual.mean().item() == pytest.approx(residual, abs=0.01)


def test_the_residual_shows_that_a_vector_is_not_a_row():
    table = fitted(census(200))
    c = torch.stack([torch.randn(256), torch.zeros(256), torch.full((256,), nan)])
    found = table.read(c[None])
    assert found.value[0][1:] == [{}, {}]
    assert found.residual[0, 0] > 0.8
    assert found.residual[0, 1] == 0
    assert found.residual[0, 2].isnan()


def test_no_rows():
    table = fitted(COLUMNS)
    for rows in ([], pd.DataFrame(COLUMNS)[:0], pl.DataFrame(COLUMNS)[:0]):
        assert table(rows).shape == (0, 256)
        assert read_back(table, rows) == []


def test_no_temporary_has_a_vector_for_each_cell():
    rows = census(2000)
    table = fitted(rows, levels=8)
    with torch.profiler.profile(profile_memory=True) as profile:
        c = table(rows)
    assert max(event.self_cpu_memory_usage for event in profile.events()) <= c.nbytes
    assert_close(c[-5:], table(rows[-5:]))


def test_a_learned_layer_gets_its_gradient():
    layer = vsa.LearnableQuadraticBind(8, block=4)
    table = Table.from_data(layer, COLUMNS)
    before = table(COLUMNS)
    before.square().sum().backward()
    torch.optim.SGD(table.parameters(), 1e-4).step()
    assert table(COLUMNS).square().sum() < before.square().sum()


class FromIndices(torch.nn.Module):
    def __init__(self, table):
        super().__init__()
        self.table = table

    def forward(self, indices):
        return self.table.from_indices(indices)


def test_compile_and_export():
    table, file = fitted(COLUMNS), io.BytesIO()
    indices, model = table.indices(COLUMNS), FromIndices(table)
    batch = [{0: torch.export.Dim.DYNAMIC}]
    torch.export.save(torch.export.export(model, (indices[:2],), dynamic_shapes=batch), file)
    file.seek(0)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for each in (torch.export.load(file).module(), compiled):
        assert_close(each(indices), table(COLUMNS))
        with pytest.raises((IndexError, RuntimeError)):
            each(indices + 1)
    assert_close(torch.compile(table, backend="eager")(COLUMNS), table(COLUMNS))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("one_onnx_registry")
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx(tmp_path, dynamo):
    onnxruntime, table = pytest.importorskip("onnxruntime"), fitted(COLUMNS)
    indices, path = table.indices(COLUMNS), str(tmp_path / "table.onnx")
    options = {"input_names": ["indices"], "dynamic_axes": {"indices": {0: "rows"}}}
    torch.onnx.export(FromIndices(table).eval(), (indices[:2],), path, dynamo=dynamo, **options)
    session = onnxruntime.InferenceSession(path)
    found = session.run(None, {"indices": indices.numpy()})[0]
    assert_close(torch.from_numpy(found), table(COLUMNS))
    with pytest.raises(Exception, match="out of data bounds"):
        session.run(None, {"indices": indices.numpy() + 1})


def test_devices_and_dtypes():
    assert fitted(COLUMNS).to("meta")(COLUMNS).is_meta
    for dtype in (torch.float64, torch.bfloat16):
        table = fitted(COLUMNS).to(dtype)
        assert table(COLUMNS).dtype == dtype
        assert read_back(table, COLUMNS) == ROWS
    with torch.autocast("cpu", torch.bfloat16):
        assert read_back(fitted(COLUMNS), COLUMNS) == ROWS


def test_a_state_dict_brings_its_columns():
    stored, table = fitted(COLUMNS, seed=3, unknown="missing"), declared(other=[])
    table.load_state_dict(load(save(stored.state_dict())))
    assert (table.columns, repr(table)) == (stored.columns, repr(stored))
    assert table.read(stored(COLUMNS)).value == ROWS
    with pytest.raises(RuntimeError, match="sizes of the one that was stored"):
        table.load_state_dict(declared(8, x=(0, 1)).state_dict())
    assert torch.equal(table(COLUMNS), stored(COLUMNS))


def test_stored_states_pickles_and_vectors_stay_valid():
    state, loaded = load_file(FIXTURES / "Table.safetensors"), declared(16, other=[])
    expected = state.pop("output")
    loaded.load_state_dict(state)
    pickled = torch.load(FIXTURES / "Table.pt", weights_only=False)
    for table in (loaded, pickled, fitted(COLUMNS, 16)):
        assert_close(table(COLUMNS), expected)
        assert table.columns == fitted(COLUMNS).columns


@pytest.mark.parametrize(
    ("work", "error", "words"),
    [
        (lambda _: fitted({"x": [1, "a"]}), TypeError, "'x' mixes numbers such as 1 and strings"),
        (lambda _: fitted({"x": [[1], [2]]}), TypeError, "'x' holds a list"),
        (lambda _: fitted({"x": [1], "y": [1, 2]}), ValueError, "'x' has 1 and 'y' has 2"),
        (lambda _: fitted({"x": []}), ValueError, "rows is empty"),
        (lambda _: fitted(pd.DataFrame([[1, 2]], columns=["x", "x"])), ValueError, "named 'x'"),
        (lambda _: fitted(pl.DataFrame(COLUMNS).lazy()), TypeError, r"rows\.collect\(\)"),
        (lambda _: fitted(COLUMNS, unknown="ignore"), ValueError, "unknown"),
        (lambda _: declared(x=("a", "b")), ValueError, "For categories, pass a list"),
        (lambda _: declared(x=(1, 0)), ValueError, "low below high"),
        (lambda _: declared(x=["a", "a"]), ValueError, "twice"),
        (lambda _: declared(x=["a", None]), ValueError, "lists a missing value"),
        (lambda _: declared(2**20, x=list(range(10**4))), ValueError, "'x' has the most values"),
        (lambda _: fitted(np.eye(2))({"a": [1], "b": [0]}), KeyError, "pass an array"),
        (lambda table: table({"age": [1]}), KeyError, "no column 'height'"),
        (lambda table: table([{"age": 1, "City": "oslo"}]), KeyError, "Did you mean 'City'"),
        (lambda _: fitted(HOURS)(list(HOURS.itertuples())), KeyError, "no field 'per week'"),
        (lambda _: fitted({**HOURS, "age": HOURS.age[::-1]}), ValueError, "different indexes"),
        (lambda table: table({"age": "31"}), TypeError, "'age' takes numbers, but holds strings"),
        (lambda table: table(np.zeros((2, 3))), ValueError, "columns=9"),
        (lambda table: table.from_indices(torch.zeros(9)), TypeError, "must be integers"),
        (lambda table: table.from_indices(torch.full((9,), 2)), IndexError, "column 'member'"),
    ],
)
def test_bad_input(work, error, words):
    with pytest.raises(error, match=words):
        work(fitted(COLUMNS, 16))


def test_a_wide_batch_equals_its_rows_one_by_one():
    rows = torch.randn(300, 40).where(torch.rand(300, 40) < 0.9, nan)
    table = Table.from_data(vsa.OctonionBind(200), rows)
    assert_close(table(rows)[::50], torch.cat([table(row[None]) for row in rows[::50]]))


@pytest.mark.parametrize("dtype", [object, "category", "string[python]", "string[pyarrow]"])
def test_pandas_strings_of_any_storage(dtype):
    cells = ["b", None, "a", "b", ""]
    rows = pd.DataFrame({"x": pd.Series(cells, dtype=dtype)})[::-1]
    assert Table(vsa.OctonionBind(8), {"x": ["", "a", "b"]}).indices(rows).tolist() == [
        [n] for n in (0, 2, 1, -1, 2)
    ]
