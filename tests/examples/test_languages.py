"""The examples on the texts in 21 languages, in quick mode and without the network."""

import importlib
import random
import re
import shutil
import string
from collections import Counter

import pytest
import torch
from conftest import ROOT


@pytest.fixture
def languages(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("languages")


@pytest.fixture
def repository(languages, tmp_path):
    """Invented languages, of 20 words each, laid out as the real ones are."""
    root, draw = tmp_path / "source" / "repository", random.Random(0)
    for folder in ("training_texts", "testing_texts"):
        (root / folder).mkdir(parents=True)
    for short, long in languages.LANGUAGES.items():
        words = ["".join(draw.choices(string.ascii_lowercase, k=5)) for _ in range(20)]
        lines = [" ".join(draw.choices(words, k=draw.randint(6, 12))) for _ in range(33)]
        (root / "training_texts" / f"{long}.txt").write_text(" \n ".join(lines[3:]))
        for n, line in enumerate(lines[:3]):
            (root / "testing_texts" / f"{short}_{n}_p.txt").write_text(line + "\n")
    (root / "testing_texts" / "list_bg.txt").write_text("bg_0_p.txt")
    return root


def percentages(output, pattern):
    return {name: float(share) for name, share in re.findall(rf"(\w+) +{pattern}", output)}


def test_languages(repository, example, tmp_path):
    out = example("languages", "--quick", "--data", repository, "--output", "out")
    right = percentages(out, r"square root +([\d.]+)%")
    assert "63 sentences" in out
    assert right.keys() >= {"octonion", "HRR", "Hadamard"}
    assert min(right.values()) > 95
    assert (tmp_path / "out" / "languages.png").exists()


def test_next_character(repository, example):
    out = example("next_character", "--quick", "--data", repository)
    for name in ("octonion", "elementwise", "LSTM"):
        assert 1 < float(re.search(rf"{name} +[\d,]+ +([\d.]+)", out)[1]) < 5, out


def test_a_download_holds_the_same_texts_and_a_broken_one_is_not_kept(
    languages, repository, tmp_path
):
    data, kept = languages._language_data, tmp_path / "kept" / "languages.zip"
    archive = tmp_path / shutil.make_archive(tmp_path / "all", "zip", repository.parent)
    (tmp_path / "cut.zip").write_bytes(archive.read_bytes()[:-100])
    for name in ("cut.zip", "absent.zip"):
        with pytest.raises(SystemExit, match="--data"):
            data.download((tmp_path / name).as_uri(), kept)
        assert not list(kept.parent.iterdir())
    assert data.load(data.download(archive.as_uri(), kept)) == data.load(repository)
    with pytest.raises(SystemExit, match="no texts for 'bg'"):
        data.load(tmp_path)


def test_torchhd_gets_the_same_treatment(languages):
    torchhd = pytest.importorskip("torchhd")
    encode, texts = languages.theirs(torchhd, 64, 3, seed=0), ["banana bandana", "an"]
    letters = torchhd.random(27, 64, generator=torch.Generator().manual_seed(0))
    for text, found in zip(texts, encode(languages.as_indices(texts), 0.5), strict=True):
        rows = [languages.ALPHABET.index(letter) for letter in f" {text} "]
        counts = Counter(zip(rows, rows[1:], rows[2:], strict=False))
        expected = sum(n**0.5 * torchhd.ngrams(letters[list(run)]) for run, n in counts.items())
        assert torch.allclose(found, expected, atol=1e-5)
