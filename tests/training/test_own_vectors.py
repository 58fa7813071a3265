import copy
import functools
import json

import numpy as np
import pytest
import torch
from conftest import RunsCode
from safetensors.torch import save_file
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.training import RunError, config, train
from torch_vsa.training._datasets._matrix_files import read_matrix
from torch_vsa.training._reports import _report

pytestmark = pytest.mark.usefixtures("short_reports")

MATRIX = torch.arange(60).view(20, 3)


composed = functools.cache(config)


def read(path, name=None):
    return read_matrix("data.path", str(path), "data.name", name)


def run(directory, *overrides, **data):
    cfg = copy.deepcopy(composed("data=vectors", *overrides))
    cfg.data.update({key: str(value) for key, value in data.items()})
    return train(cfg, directory, verbose=False)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "g", "i1", "u1", ">u2", "i8", "u8"])
@pytest.mark.parametrize("order", "CF")
def test_numpy_dtypes_and_orders(dtype, order, tmp_path):
    np.save(tmp_path / "é m.npy", np.asarray(MATRIX.numpy(), dtype, order))
    assert_close(read(tmp_path / "é m.npy"), MATRIX.double())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.int8, torch.uint16])
def test_torch_files(dtype, tmp_path):
    if dtype == torch.uint16:
        pytest.importorskip("safetensors", "0.8", reason="older releases may lack uint16")
    matrix = MATRIX.to(dtype)
    torch.save(matrix.T.contiguous().T, tmp_path / "bare.pt")
    torch.save({"model": {"weight": matrix, "bias": matrix[0]}, "step": 3}, tmp_path / "nested.pt")
    save_file({"first": matrix, "second": torch.ones(2, 2)}, tmp_path / "é two.safetensors")
    for found in (
        read(tmp_path / "bare.pt"),
        read(tmp_path / "nested.pt"),
        read(tmp_path / "é two.safetensors", "first"),
    ):
        assert_close(found, MATRIX.double())


def test_numpy_archives(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "one.npz", spikes=MATRIX, times=np.arange(20))
    np.savez(tmp_path / "two.npz", np.ones((2, 2)), MATRIX)
    assert_close(
        [read(tmp_path / "one.npz"), read(tmp_path / "two.npz", "arr_1")], [MATRIX.double()] * 2
    )
    monkeypatch.setenv("TORCH_VSA_MAX_ELEMENTS", "50")
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path / "one.npz")


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("kind", ["counts", "signs", "distinct", "first column"])
def test_text_with_whole_numbers_keeps_every_row_and_column(kind, separator, tmp_path):
    pd, draw = pytest.importorskip("pandas"), np.random.default_rng(0)
    counts = draw.poisson(9, (60, 4))
    frame = pd.DataFrame(
        {
            "signs": draw.choice([-1, 1], (60, 4)),
            "distinct": draw.permutation(240).reshape(60, 4),
        }.get(kind, counts)
    )
    if kind == "first column":
        frame[[1, 2, 3]] = frame[[1, 2, 3]] + 0.5
    named, labels = frame.add_prefix("n"), draw.choice(["cat", "dog"], 60)
    tables = [(table, {"index": index}) for table in (frame, named) for index in (True, False)]
    tables += [(frame, {"index": index, "header": False}) for index in (True, False)]
    if separator != " ":
        tables += [(named.set_axis(labels), {}), (named.assign(label=labels), {"index": False})]
        shuffled = named.set_axis(draw.permutation(60))
        tables += [(shuffled, {}), (shuffled, {"index_label": "trial"})]
    for table, options in tables:
        table.to_csv(tmp_path / "rows.txt", sep=separator, **options)
        assert np.array_equal(read(tmp_path / "rows.txt"), frame), (list(table), options)


@pytest.mark.parametrize("cell", ["", "n/a", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize("number", ["3", "0.25"])
def test_a_damaged_first_cell_does_not_turn_its_column_into_names(cell, row, number, tmp_path):
    lines = [f"{cell if n == row else number},{n % 3},{number},7" for n in range(12)]
    (tmp_path / "rows.csv").write_text("\n".join(lines) + "\n")
    with pytest.raises(ValueError, match=f"line {row + 1}:"):
        read(tmp_path / "rows.csv")


def test_a_few_repeated_names_keep_their_first_vector(tmp_path):
    lines = [f"w{min(n, 18)} {n}.5 1.5" for n in range(20)]
    (tmp_path / "words.txt").write_text("\n".join(lines) + "\n")
    with pytest.warns(UserWarning, match="repeats a name in 1 of its rows"):
        assert read(tmp_path / "words.txt")[:, 0].tolist() == [n + 0.5 for n in range(19)]


@pytest.mark.parametrize(("keys", "pairs"), [(1, 1), (1, 2), (3, 3), (8, 3)])
def test_a_few_keys_are_all_trained_on(keys, pairs, tmp_path):
    values, roles = torch.randn(3000, 8), torch.eye(8)[:keys]
    np.save(tmp_path / "values.npy", values)
    np.savetxt(tmp_path / "roles.txt", roles, "%d")
    files = {"path": tmp_path / "values.npy", "keys": tmp_path / "roles.txt"}
    result = run(tmp_path, f"L={pairs}", "steps=200", **files)
    # With such keys, L values in one vector lose exactly (L - 1) / L of their variance.
    assert result["error_a"] == pytest.approx((pairs - 1) / pairs, abs=0.04)
    assert result["baselines"]["octonion"][0] == pytest.approx((pairs - 1) / pairs, abs=0.04)
    layer, a = vsa.load(tmp_path / "binding.pt"), values.view(-1, pairs, 8)
    b = roles[torch.rand(len(a), keys).argsort()[:, torch.arange(pairs) % keys]]
    error = (layer.unbind_a(layer.bundle(a, b)[:, None], b) - a).square().mean().item()
    assert error == pytest.approx(result["error_a"], abs=0.03)


def test_overfitting_is_not_called_divergence(tmp_path, no_baselines, capsys):
    np.save(values := tmp_path / "values.npy", torch.randn(500, 16))
    np.save(keys := tmp_path / "keys.npy", torch.eye(16))
    files = f"data.path={values}", f"data.keys={keys}", "data.keys_holdout=0.2"
    result = train(config("data=vectors", "steps=100", *files), tmp_path)
    assert result["error_b"] > 1.1
    assert (tmp_path / "binding.pt").exists()
    assert "data.keys_holdout=0 if these are all the keys" in capsys.readouterr().out
    with pytest.raises(RunError, match="Cannot resume with data.keys_holdout=0"):
        train(config(f"resume={tmp_path}", "data=vectors", "data.keys_holdout=0"), tmp_path)


def test_rows_with_a_large_mean_get_advice_that_helps(tmp_path, no_baselines, capsys):
    counts = torch.poisson(torch.full((200, 4), 30.0))
    cfg = config("data=vectors", "steps=200", f"data.path={tmp_path / 'rows.npy'}")
    for rows, is_advised in ((counts, True), (counts - counts.mean(0), False)):
        np.save(tmp_path / "rows.npy", rows)
        assert (train(cfg, tmp_path)["error_a"] > 1) == is_advised
        assert ("Centre the rows" in capsys.readouterr().out) == is_advised


def test_the_results_are_written_before_the_baselines_show_progress(tmp_path, monkeypatch, capsys):
    np.save(path := tmp_path / "rows.npy", torch.randn(50, 2))
    baselines, early = _report.baselines, {}

    def note_and_fit(*arguments):
        early.update(json.loads((tmp_path / "result.json").read_text()))
        return baselines(*arguments)

    monkeypatch.setattr(_report, "baselines", note_and_fit)
    result = train(config("data=vectors", f"data.path={path}", "steps=2"), tmp_path)
    assert (early["error_a"], early["baselines"]) == (result["error_a"], {})
    assert "baselines 160/160" in capsys.readouterr().out


def test_bad_files_say_what_is_wrong(tmp_path):
    rows = torch.randn(20, 3)
    np.save(tmp_path / "good.npy", rows)
    np.save(tmp_path / "wide.npy", torch.randn(20, 4))
    np.save(tmp_path / "nan.npy", rows.index_fill(0, torch.tensor(7), torch.nan))
    np.save(tmp_path / "flat.npy", rows[0])
    np.save(tmp_path / "few.npy", rows[:3])
    np.save(tmp_path / "none.npy", rows[:0])
    np.save(tmp_path / "same.npy", np.ones((20, 3)))
    np.save(tmp_path / "complex.npy", rows * 1j)
    np.save(tmp_path / "code.npy", np.array([[RunsCode(tmp_path / "ran")]]))
    torch.save(RunsCode(tmp_path / "ran"), tmp_path / "code.pt")
    torch.save({"x": rows, "y": rows}, tmp_path / "two.pt")
    (tmp_path / "cut.npy").write_bytes((tmp_path / "good.npy").read_bytes()[:-8])
    (tmp_path / "text.safetensors").write_text("not tensors")
    np.savez(tmp_path / "code.npz", np.array([[RunsCode(tmp_path / "ran")]]))
    np.savez(tmp_path / "two.npz", x=rows, y=rows)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "two.npz").read_bytes()[:-30])
    (tmp_path / "rows.csv").write_text("1,2")
    messages = {
        "nan.npy": "NaN or infinity in 1 of its rows, first in row 7",
        "flat.npy": r"shape \(rows, N\).*\(3,\)",
        "few.npy": "too few rows: 3",
        "none.npy": "too few rows: 0",
        "same.npy": "all equal",
        "complex.npy": "real numbers",
        "code.npy": "never loaded",
        "code.pt": "never loaded",
        "two.pt": "data.name=NAME: x, y",
        "code.npz": "never loaded",
        "two.npz": "data.name=NAME: x, y",
        "cut.npz": "truncated",
        "cut.npy": "truncated",
        "text.safetensors": "not a readable",
        "rows.csv": "too few rows: 1",
        "missing.npy": "there is no file",
    }
    for name, message in messages.items():
        with pytest.raises(RunError, match=message):
            run(tmp_path, path=tmp_path / name)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(RunError, match="N_b=3, but the keys have 4 entries"):
        run(tmp_path, "N_b=3", path=tmp_path / "good.npy", keys=tmp_path / "wide.npy")
    with pytest.raises(RunError, match="N=5, but the vectors have 3"):
        run(tmp_path, "N=5", path=tmp_path / "good.npy")


def test_on_gaussian_rows_maps_do_not_help_the_octonion(tmp_path):
    np.save(tmp_path / "rows.npy", torch.randn(20_000, 8))
    result = run(tmp_path, "steps=1", path=tmp_path / "rows.npy")
    for name in ("octonion", "octonion_before", "octonion_after", "octonion_both"):
        assert result["baselines"][name] == pytest.approx([0.2, 0.2], abs=0.015)
    assert result["hrr"] == pytest.approx(10 / 18, abs=0.03)


def test_a_grid_learns_from_rows_with_a_mean(tmp_path, no_baselines):
    np.save(path := tmp_path / "rows.npy", torch.rand(2000, 4) @ torch.rand(4, 4))
    settings, files = ("L=3", "steps=150"), {"path": path, "keys": path}
    bundles, grid = (run(tmp_path, *settings, *more, **files) for more in ([], ["batches=grid"]))
    assert (bundles["batches"], grid["batches"]) == ("bundles", "grid")
    assert grid["error_a"] == pytest.approx(bundles["error_a"], rel=0.1)


def test_low_rank_rows_are_learned_in_their_own_units(tmp_path):
    values = 50 * torch.randn(5000, 2) @ torch.randn(2, 8)
    keys = 0.1 * torch.randn(5000, 8)
    torch.save({"values": values, "keys": keys}, path := tmp_path / "both.pt")
    files = {"path": path, "name": "values", "keys_name": "keys"}
    result = run(tmp_path, "L=2", "tied=true", "steps=300", **files)
    baseline_errors = result["baselines"]
    assert result["N"] == 8
    assert result["error_a"] < baseline_errors["octonion"][0] - 0.1
    assert baseline_errors["octonion_after"][0] < baseline_errors["octonion"][0] - 0.1
    assert sum(baseline_errors["octonion_both"]) <= sum(baseline_errors["octonion_after"])

    layer, (a, b) = vsa.load(tmp_path / "binding.pt"), (x.view(-1, 2, 8) for x in (values, keys))
    c = layer.bundle(a, b)[:, None].detach()
    for side, found, truth in (("a", layer.unbind_a(c, b), a), ("b", layer.unbind_b(c, a), b)):
        error = (found - truth).square().mean().item() / truth.var().item()
        assert error == pytest.approx(result[f"error_{side}"], rel=0.15)

    torch.save({"values": values + 1, "keys": keys}, path)
    with pytest.raises(RunError, match="other vectors"):
        train(config(f"resume='{tmp_path}'"), tmp_path)
