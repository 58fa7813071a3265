"""The fix that an error message names must work when it is pasted."""

import re

import numpy as np
import pytest
import torch
from torch import nn

import torch_vsa as vsa

ROWS = torch.arange(24.0).view(2, 3, 4)
PADDED = ROWS * torch.tensor([[1, 1, 1], [1, 1, 0]])[..., None]
RAGGED = [ROWS[0], ROWS[1, :2]]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (ROWS.tolist, ROWS),
        (ROWS.numpy, ROWS),
        (lambda: ROWS.numpy()[::-1], ROWS.flip(0)),
        (lambda: list(ROWS), ROWS),
        (lambda: list(ROWS.numpy()), ROWS),
        (lambda: list(ROWS[0, 0]), ROWS[0, 0]),
        (lambda: [list(rows) for rows in ROWS], ROWS),
        (lambda: dict(enumerate(ROWS)), ROWS),
        (lambda: RAGGED, PADDED),
        (lambda: [rows.tolist() for rows in RAGGED], PADDED),
        (lambda: torch.nested.nested_tensor(RAGGED, layout=torch.jagged), PADDED),
        (lambda: torch.nested.nested_tensor(RAGGED), PADDED),
        (lambda: nn.Embedding.from_pretrained(ROWS[0]), ROWS[0]),
        (ROWS.to_sparse, ROWS),
        (lambda: torch.quantize_per_tensor(ROWS, 1.0, 0, torch.qint8), ROWS),
        (lambda: torch.view_as_complex(ROWS.view(2, 3, 2, 2)), ROWS),
        (lambda: torch.tensor([1j, 2j]).conj(), torch.tensor([0.0, -1, 0, -2])),
    ],
)
def test_the_conversion_that_is_advised_gives_the_vectors(make, expected):
    layer, a, ones = vsa.HadamardBind(4), make(), torch.ones(4)
    with pytest.raises(TypeError) as refusal:
        layer(a, ones)
    code = re.search(r"[Pp]ass (.*)\.$", str(refusal.value))[1]
    assert torch.equal(layer(eval(code, {"torch": torch, "a": a}), ones), expected)


@pytest.mark.parametrize("a", [None, "red", ["red"], np.array(["red"]), nn.ReLU()], ids=repr)
def test_no_conversion_is_advised_where_none_would_work(a):
    with pytest.raises(TypeError, match=r"must be a torch.Tensor, but got \w+\.$"):
        vsa.HadamardBind(4)(a, torch.ones(4))


@pytest.mark.parametrize(
    "call",
    [vsa.Binding.tensors, lambda layer: vsa.LearnableQuadraticBind.from_binding(layer, block=8)],
)
@pytest.mark.parametrize("layer", [vsa.HRRBind(1024), vsa.OctonionBind(1024, 2048)], ids=str)
def test_a_layer_too_large_to_copy_names_one_that_can_be_learned(call, layer):
    with pytest.raises(ValueError, match="limit") as refusal:
        call(layer)
    code = re.search(r"use (Learnable.*?\))", str(refusal.value))[1]
    assert eval(code, vars(vsa).copy()).dim == 1024


@pytest.mark.parametrize("options", [{"tied": True}, {"block": 2}, {"tied": True, "block": 2}])
def test_a_refused_copy_names_the_options_to_leave_out(options):
    layer = vsa.QuadraticBind(*torch.randn(3, 4, 4, 4))
    with pytest.raises(ValueError, match=rf"Leave out {' and '.join(options)}\.$"):
        vsa.LearnableQuadraticBind.from_binding(layer, **options)


EDGES = torch.tensor([[0, 1], [2, 0]])
ADJACENCY = torch.zeros(3, 3).index_put_(tuple(EDGES), torch.ones(2))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (ADJACENCY.to_sparse, EDGES),
        (ADJACENCY.to_sparse_csr, EDGES),
        (lambda: pytest.importorskip("scipy.sparse").csr_matrix(ADJACENCY.numpy()), EDGES),
        (ADJACENCY.clone, EDGES),
        (lambda: EDGES[:, 0], EDGES[:, :1]),
        (lambda: torch.tensor([]), EDGES[:, :0]),
        (lambda: np.zeros(0, int), EDGES[:, :0]),
        (list, EDGES[:, :0]),
    ],
)
def test_the_conversion_that_is_advised_gives_the_edges(make, expected):
    layer, given, kinds = vsa.HadamardBind(4), make(), torch.zeros_like(expected[0])
    for call in (
        lambda edges: layer.aggregate(ROWS[0], ROWS[1], edges, kinds),
        lambda edges: vsa.encode.Fingerprint(layer)(ROWS[0], edges),
        vsa.encode.Graph(layer, 3),
    ):
        with pytest.raises((TypeError, ValueError)) as refusal:
            call(given)
        code = re.findall(r"pass (.*?)\.(?: |$)", str(refusal.value))[-1]
        edges = eval(code, {"torch": torch, "edge_index": given, "adjacency": given})
        assert torch.equal(call(edges), call(expected))


def test_a_bipartite_graph_is_told_how_to_pass_its_nodes():
    layer, nodes = vsa.HadamardBind(4), (ROWS[0, :2], ROWS[1])
    with pytest.raises(TypeError, match=r"pass a\[0\] and size=a\[1\].shape\[-2\]"):
        layer.aggregate(nodes, ROWS[0], EDGES, EDGES[0])
    with pytest.raises(TypeError, match=r"pass torch.cat\(x, -2\)"):
        vsa.encode.Fingerprint(layer)(nodes, EDGES)
