"""The examples, the benchmarks and the manual's code, as a user would run them."""

import re
import sys
from types import ModuleType

import pytest
import torch
from conftest import ROOT
from safetensors.torch import save_file

import torch_vsa as vsa


@pytest.fixture
def model(tmp_path):
    """A stand-in for all-MiniLM-L6-v2, so that no test needs the network."""
    tokenizers = pytest.importorskip("tokenizers")
    vocabulary = {f"w{n}": n for n in range(2500)}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "w0"))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    weights = {"embeddings.word_embeddings.weight": torch.randn(2500, 96)}
    save_file(weights, tmp_path / "model.safetensors")
    return tmp_path


@pytest.mark.parametrize(
    ("name", "needs", "line"),
    [
        ("learned_vs_octonion", "torch", r"12 +12 +1 +0\.23[67]\d +0\.2444"),
        ("key_sizes", "torch", r"16 +4 +0\.33\d+ +0\.3333 *\n +16 +8 +0\.20\d+ +0\.2000"),
        ("own_questions", "torch", r"Sparse +0\.55\d+ .*\n +Binary +0\.56\d+ +0\.50\d+ .*octonion"),
        ("state_tracking", "torch", r"swaps +octonion +\d.*\n(.*\n){4} +swaps +DeltaProduct"),
        ("scene_queries", "torch", r"octonion +random codes +(100\.0|9\d\.\d)%"),
    ],
)
def test_quick_modes(name, needs, line, example, tmp_path):
    pytest.importorskip(needs)
    out = example(name, "--quick", "--output", "out")
    assert re.search(line, out), out
    assert (tmp_path / "out" / f"{name}.png").exists()


def test_the_papers_figures(example, tmp_path):
    out = example("reproduce_paper", "--quick", "--output", "out")
    assert out.count(" ok") > 35
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        f"figure_{n}.png" for n in range(2, 10)
    ]


def test_a_mismatch_with_the_paper_fails(example, monkeypatch):
    monkeypatch.setattr(vsa, "OctonionBind", vsa.HadamardBind)
    with pytest.raises(SystemExit, match="1 of 3 claims"):
        example("reproduce_paper", "--quick", "--figure", 7)


def test_sentence(example, model):
    out = example("sentence_in_a_vector", "w5 w9 w9 w70 w2000 w31", "--model", model)
    assert "Lookup: 6 of 6 right" in out


def test_binding_loses_to_concatenating_principal_components(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from sentence_in_a_vector import packing_errors

    # A third of the directions hold 16 / (16 + 2) of the variance, around a mean that is not zero.
    deviations = torch.tensor([4.0, 1.0, 1.0]).repeat(32)
    rotation = torch.linalg.qr(torch.randn(96, 96)).Q
    assert packing_errors(torch.randn(3000, 96) * deviations @ rotation + 5) == {
        "bind the whole embeddings": pytest.approx(2 / 3, abs=0.02),
        "concatenate their first coordinates": pytest.approx(2 / 3, abs=0.04),
        "concatenate their principal components": pytest.approx(1 / 9, abs=0.01),
        "bind their principal components": pytest.approx(1 / 9, abs=0.01),
    }
    # Components that were fitted on the scored rows would seem to compress even white noise.
    assert packing_errors(torch.randn(60, 96))["concatenate their principal components"] > 0.6


def test_a_corpus_must_exist_and_have_enough_lines(example, tmp_path):
    with pytest.raises(SystemExit, match=r"Cannot read lines\.txt"):
        example("sentence_in_a_vector", "--corpus", "lines.txt")
    (tmp_path / "lines.txt").write_text("one\n\ntwo\n" * 30)
    with pytest.raises(SystemExit, match="needs 30 different lines, and has 2"):
        example("sentence_in_a_vector", "--corpus", "lines.txt")


def test_a_learned_binding_beats_the_octonion_on_uneven_axes(example, tmp_path, short_reports):
    """The octonion treats all axes alike, while learning can favour those of large variance."""
    words = torch.randn(2500, 16) * 0.7 ** torch.arange(16)
    save_file({"embeddings.word_embeddings.weight": words}, tmp_path / "model.safetensors")
    out = example("learned_on_embeddings", "--quick", "--model", tmp_path)
    lead = re.search(r"The learned binding beats the octonion by (\S+)", out)
    assert lead, out
    assert float(lead[1]) == pytest.approx(0.2, abs=0.05)


def test_the_benchmarks_run(script):
    pytest.importorskip("torchhd")
    done = script("benchmarks/run.py", "--quick", "--threads", 1)
    suites = re.findall(r'"(\w+)": \w+\.run', (ROOT / "benchmarks/run.py").read_text())
    tables = re.findall(r"## (\w+)\n[^#]*?\|---", done.stdout)
    assert tables == suites != []


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_exist(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYSTOW_HOME", str(tmp_path))  # PyKEEN makes folders when it is imported.
    text, module = page.read_text(encoding="utf-8"), ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # So that its classes pickle.
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, vars(module))
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
