import re
import sys

import pytest
import torch
from conftest import ROOT
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.training import config, train

# This is a single test, so that only one worker pays for importing PyKEEN and PyTorch Geometric.


@pytest.mark.filterwarnings("ignore")
def test_the_fused_convolution_learns_kinships(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("PYSTOW_HOME", str(tmp_path))
    pytest.importorskip("pykeen")
    pytest.importorskip("torch_geometric")
    monkeypatch.syspath_prepend(ROOT / "examples")
    import knowledge_graph as example

    monkeypatch.setattr(example.logging, "disable", lambda level: None)
    monkeypatch.setattr(sys, "argv", ["example", "--quick", "--output", str(tmp_path)])
    example.main()
    row = re.search(r"octonion +(\S+) ±.* (\S+) / (\S+) +\S+", capsys.readouterr().out)
    mrr, memory, memory_by_hand = map(float, row.groups())
    assert 0.65 < mrr < 0.8
    assert memory < memory_by_hand / 5
    assert (tmp_path / "knowledge_graph.png").exists()

    graph = example.load(None)
    model = example.Model(vsa.OctonionBind(16), graph)
    assert example.evaluate(model, graph, graph.test)[0] < 0.15
    edge_index, kind = example.edges_of(graph.train, graph.entities)
    by_hand = model.conv(model.x, edge_index.as_tensor(), kind)
    assert_close(model.conv(model.x, edge_index, kind), by_hand, rtol=0, atol=1e-4)
    check_conventions(example)
    check_the_manuals_recipe(tmp_path)


def check_the_manuals_recipe(folder):
    """A layer from train.py survives PyKEEN's resets, both frozen and warm-started."""
    recipe, page = {}, (ROOT / "docs/models.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(import copy\n.*?)```", page, re.DOTALL)[1], recipe)
    train(config("N=32", "block=8", "L=3", "tied=true", "steps=200"), folder / "run", verbose=False)
    start = vsa.load(folder / "run/binding.pt")

    frozen = recipe["fit"](start.frozen(), epochs=5)
    assert torch.equal(frozen.model.interaction.layer.P, start.P)
    warm = recipe["fit"](vsa.load(folder / "run/binding.pt"), epochs=5)
    moved = warm.model.interaction.layer.P
    assert not torch.equal(moved, start.P)
    assert torch.cosine_similarity(moved.flatten(), start.P.flatten(), 0) > 0.2
    assert min(each.get_metric("mrr") for each in (frozen, warm)) > 0.2  # Guessing gives 0.05.

    warm.model.reset_parameters_()
    assert torch.equal(moved, start.P)
    del recipe["BindingInteraction"].reset_parameters
    warm.model.reset_parameters_()
    assert torch.cosine_similarity(moved.flatten(), start.P.flatten(), 0).abs() < 0.1


def check_conventions(example):
    """PyTorch Geometric's own path, for a plain tensor of edges, is the reference."""
    layer, x, kinds = vsa.OctonionBind(8), (torch.randn(2, 8), torch.randn(5, 8)), torch.arange(3)
    plain = torch.tensor([[1, 0, 1], [0, 1, 3]])
    edges = example.EdgeIndex(plain, sparse_size=(2, 5), sort_order="col")
    square = example.EdgeIndex(plain, sparse_size=(5, 5), sort_order="col")
    conv, backwards = (example.BindingConv(layer, 3, *flow) for flow in ([], ["target_to_source"]))
    assert_close(conv(x, edges, kinds), conv(x, plain, kinds))
    for each in (conv, backwards):
        assert_close(each(x[1], square, kinds), each(x[1], plain, kinds))
    with pytest.raises(ValueError, match="flip edge_index"):
        backwards(x, edges, kinds)

    expected = layer.aggregate(x[0], x[1], plain, kinds, size=5)
    assert_close(layer.aggregate(x[0], x[1], edges, kinds), expected)
    assert len(layer.aggregate(x[0], x[1], edges, kinds, size=7)) == 7
    compiled = torch.compile(layer.aggregate, backend="aot_eager")
    assert_close(compiled(x[0], x[1], edges, kinds), expected)
    assert len(layer.aggregate(x[1], x[1], example.EdgeIndex(plain).sort_by("col")[0], kinds)) == 5
    fewer = example.EdgeIndex(plain.flip(0), sparse_size=(5, 2))
    assert len(layer.aggregate(x[1], x[1], fewer, kinds)) == 2
    inferred = example.EdgeIndex(plain)
    assert inferred.get_sparse_size() == (2, 4)
    assert len(layer.aggregate(x[1], x[1], inferred, kinds)) == 5
    fingerprint = vsa.encode.Fingerprint(layer)
    assert_close(fingerprint(x[1], square), fingerprint(x[1], plain))
