import re

import pytest
import torch
from conftest import ROOT


def write_molecules(file):
    """Chains and rings of the same atoms, so that only the bonds tell the label."""
    lines = ["60"]
    for number in range(60):
        size, is_ring = 4 + number % 7, number % 2
        lines.append(f"{size} {is_ring}")
        for atom in range(size):
            around = [n % size for n in (atom - 1, atom + 1) if is_ring or 0 <= n < size]
            lines.append(" ".join(map(str, [atom % 3, len(around), *around])))
    file.write_text("\n".join(lines))


def test_quick_mode(example, tmp_path):
    write_molecules(source := tmp_path / "source.txt")
    out = example("molecules", "--quick", "--url", source.as_uri(), "--output", ".")
    assert len(re.findall(r"(octonion|HRR|Hadamard|elements)( +100\.0% ± 0\.0%){2}", out)) == 4
    assert re.search(r"GraphHD +\d", out)
    assert "Graph read 10 of 10 molecules exactly" in out
    assert (tmp_path / "molecules.png").exists()


def test_the_closed_form_equals_fitting_on_each_fold(monkeypatch):
    linear = pytest.importorskip("sklearn.linear_model")
    monkeypatch.syspath_prepend(ROOT / "examples")
    from molecules import PENALTIES, ridge_accuracy

    vectors, folds = torch.randn(200, 60), list(torch.arange(200).chunk(5))
    labels = (vectors[:, :9].sum(-1) + 2 * torch.randn(200) > 0).long()
    x = torch.cat([torch.nn.functional.normalize(vectors.double()), torch.ones(200, 1)], 1)
    for fold, found in zip(folds, ridge_accuracy(vectors, labels, folds), strict=True):
        others = ~torch.isin(torch.arange(200), fold)
        model = linear.RidgeClassifierCV(PENALTIES, fit_intercept=False)
        model.fit(x[others].numpy(), labels[others].numpy())
        assert found == pytest.approx(model.score(x[fold].numpy(), labels[fold].numpy()))


def test_attributes_after_the_neighbours_are_not_edges(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from _molecule_data import load

    (file := tmp_path / "graphs.txt").write_text("1\n3 0\n7 1 1 2 0.5\n8 1 0 2 1.5\n9 0 1 0\n")
    (molecule,) = load(file)
    assert (molecule.atoms.tolist(), molecule.bonds.tolist()) == ([7, 8, 9], [[0, 1], [1, 0]])
    for atom in ("7 2 1", "7 1 2"):
        file.write_text(f"1\n2 0\n{atom}\n8 0\n")
        with pytest.raises(SystemExit, match="neighbours below 2"):
            load(file)
