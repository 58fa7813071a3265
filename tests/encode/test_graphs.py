"""`Graph` and `Fingerprint`."""

import io
import math

import pytest
import torch
from conftest import ROOT
from safetensors.torch import load_file
from stack_cases import CASES
from torch import tensor
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa._utils import _chunks
from torch_vsa.encode import Fingerprint, Graph

DIM = 256
LAYER = vsa.OctonionBind(DIM)
FAMILIES = [vsa.OctonionBind, vsa.HRRBind, vsa.HadamardBind]
NO_EDGES = torch.zeros(2, 0, dtype=torch.long)

# Graph 0 has the nodes 1, 3 and 4, graph 1 has none, graph 2 has 0 and 5, and node 2 is padding.
BATCH = tensor([2, 0, -1, 0, 0, 2])
EDGES = tensor([[5, 1, 4, 2, -1, 4, 0, 3], [0, 3, 1, 1, 4, 4, 5, -1]])
MEMBERS = [
    ([1, 3, 4], tensor([[0, 2, 2], [1, 0, 2]])),
    ([], NO_EDGES),
    ([0, 5], tensor([[0, 1], [1, 0]])),
]


def both_ways(edges):
    return torch.cat([edges, edges.flip(0)], 1)


def path(nodes):
    return torch.arange(nodes).unfold(0, 2, 1).T


def ring(nodes):
    return path(nodes + 1) % nodes


def star(nodes):
    return path(nodes) * tensor([[0], [1]])


def clique(nodes):
    return both_ways(torch.combinations(torch.arange(nodes)).T)


@pytest.mark.parametrize("family", FAMILIES)
def test_graphs_of_128_nodes_come_back_from_2048_numbers(family):
    graph = Graph(family(2048), 128)
    cells = torch.randperm(128**2)[:150]
    shapes = [star(128), star(128).flip(0), both_ways(star(76)), clique(12), path(128)]
    shapes += [torch.stack([cells // 128, cells % 128]), torch.arange(128).expand(2, -1), NO_EDGES]
    found = graph.read(torch.stack([graph(edges) for edges in shapes]) * torch.rand(8, 1))
    assert_close(found.value, [edges.unique(dim=1) for edges in shapes[:-1]] + [NO_EDGES])
    assert found.residual.max() < 1e-5


def test_a_graph_is_the_sum_of_its_distinct_edges():
    graph, edges = Graph(LAYER, 9), torch.randint(9, (2, 60))
    state = graph.state_dict()
    expected = sum(
        LAYER(state["_sources"][source], state["_targets"][target])
        for source, target in set(zip(*edges.tolist(), strict=True))
    )
    assert_close(graph(edges), expected, atol=1e-4, rtol=0)
    for same in (edges.flip(1), edges.repeat(1, 3), edges.int(), edges.byte(), edges.numpy()):
        assert torch.equal(graph(same), graph(edges))


def test_edges_are_unrelated_and_have_unit_variance():
    layer, before = vsa.OctonionBind(4096), torch.get_rng_state()
    graphs = Graph(layer, 2), Graph(layer, 2, seed=1), Graph(layer, 3)
    assert torch.equal(torch.get_rng_state(), before)
    c = torch.stack([g(tensor([[s], [t]])) for g in graphs for s in (0, 1) for t in (0, 1)])
    assert_close(c @ c.T / 4096, torch.eye(12), atol=0.07, rtol=0)


def test_a_reading_answers_questions():
    graph = Graph(LAYER, 3)
    c = graph(EDGES, BATCH)
    found, first = graph.read(c), graph.read(c[0].numpy())
    assert_close(found.value, [edges for _, edges in MEMBERS])
    assert found.has_edge(0, 1).tolist() == [True, False, True]
    assert (bool(first.has_edge(2, 0)), bool(first.has_edge(0, 2))) == (True, False)
    assert (found.neighbors(0), found.neighbors(0, incoming=True)) == (
        [[1], [], [1]],
        [[2], [], [1]],
    )
    assert first.neighbors(tensor(2)) == [0, 2]
    assert graph.read(c[:0]).value == []
    with pytest.raises(IndexError, match="target must be below 3, the number of nodes"):
        first.has_edge(0, 3)
    with pytest.raises(ValueError, match="node must be at least 0"):
        first.neighbors(-1)


def test_too_many_edges_show_in_the_residual():
    graph = Graph(LAYER, 60)
    assert graph.read(graph(torch.randint(60, (2, 200)))).residual > 0.25


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_a_graph_in_other_dtypes(dtype):
    graph, edges = Graph(vsa.OctonionBind(DIM), 30).to(dtype), ring(30)
    assert graph(edges).dtype == dtype
    assert_close(graph.read(graph(edges)).value, edges)


def test_learnable_layers_get_gradients():
    layer = vsa.LearnableQuadraticBind(DIM, block=8)
    graph, x = Graph(layer, 3), torch.randn(6, DIM)
    x[2] = torch.nan
    for c in (graph(EDGES, BATCH), Fingerprint(layer)(x, EDGES, BATCH)):
        assert 0 < torch.autograd.grad(c.square().sum(), layer.P)[0].norm() < math.inf
    assert_close(graph.read(graph(ring(3))).value, ring(3))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fingerprint_follows_its_formula(family):
    layer, edges = family(32), torch.randint(6, (2, 15))
    fingerprint, x = Fingerprint(layer, 3), torch.randn(7, 32, dtype=torch.float64)
    signs, turns, slopes = (
        fingerprint.state_dict()[n].double() for n in ("_signs", "_turns", "_slopes")
    )
    h, expected = list(x), 0
    for r in range(4):
        h = [own / own.square().mean().sqrt() for own in h]
        permuted = [own.roll(19) * signs[r] for own in h]
        expected += sum(permuted)
        if r < 3:
            around = [[h[s] for s, t in edges.T if t == node] for node in range(7)]
            angles = [
                1.5 * sum(rows) / max(1, len(rows)) + 3 * math.log1p(len(rows)) * slopes[r]
                for rows in around
            ]
            keys = [(angle + math.tau * turns[r]).cos() for angle in angles]
            h = list(map(layer, permuted, keys))
    assert_close(fingerprint(x, edges), expected)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("edges", [both_ways(ring(60)), both_ways(star(60)), clique(60)])
def test_a_fingerprint_ignores_numbering_and_scale(family, edges):
    fingerprint, x = Fingerprint(family(DIM)), torch.randn(3, DIM)[torch.randint(3, (60,))]
    order, c = torch.randperm(60), fingerprint(x, edges)
    renumbered = order.argsort()[edges[:, torch.randperm(edges.shape[1])]]
    same = fingerprint(x[order] * torch.rand(60, 1) * 1e-25, renumbered)
    assert (same - c).norm() < 1e-4 * c.norm()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fingerprint_tells_apart_what_weisfeiler_and_lehman_do(family):
    def distance(first, second, rounds):
        fingerprint, x = Fingerprint(family(DIM), rounds), torch.ones(8, DIM)
        a, b = (fingerprint(x, both_ways(edges)) for edges in (first, second))
        return (a - b).norm() / a.norm()

    def joined(first, second):
        return torch.cat([first, second + first.max() + 1], 1)

    assert distance(ring(8), joined(ring(4), ring(4)), 4) < 1e-5
    assert distance(ring(8), clique(8), 1) > 0.3
    # The same degrees, but other neighbours.
    chains = joined(path(4), path(4)), joined(path(2), path(6))
    assert distance(*chains, 1) < 1e-5
    assert distance(*chains, 2) > 0.05


def test_similar_graphs_have_similar_fingerprints():
    fingerprint, x = Fingerprint(vsa.OctonionBind(1024)), torch.randn(40, 1024)
    c = fingerprint(x, both_ways(ring(40)))
    cut, other = (fingerprint(x, both_ways(e)) for e in (path(40), torch.randperm(40)[ring(40)]))
    assert torch.cosine_similarity(c, cut, 0) > 0.85
    assert torch.cosine_similarity(c, other, 0) < 0.4


class Both(torch.nn.Module):
    def __init__(self, family=vsa.OctonionBind):
        super().__init__()
        layer = family(DIM)  # Not the shared LAYER, since tests move it to other devices.
        self.edges, self.fingerprint = Graph(layer, 3), Fingerprint(layer, 2)

    def forward(self, x, edges, batch):
        return self.edges(edges, batch, size=4), self.fingerprint(x, edges, batch, size=4)


@pytest.mark.parametrize("elements", [1, 2**19])
def test_batches_equal_their_members(elements, monkeypatch):
    monkeypatch.setattr(_chunks, "CACHED", elements)
    both, x = Both(), torch.randn(6, DIM)
    x[2] = torch.nan
    members = [*MEMBERS, MEMBERS[1]]
    graphs = torch.stack([both.edges(edges) for _, edges in members])
    fingerprints = torch.stack([both.fingerprint(x[nodes], edges) for nodes, edges in members])
    assert not graphs[1].any()
    assert not fingerprints[1].any()
    assert_close(both(x, EDGES, BATCH), (graphs, fingerprints))
    assert_close(
        both.fingerprint(x.expand(2, -1, -1), EDGES, BATCH), fingerprints[:3].expand(2, -1, -1)
    )
    assert both.edges(NO_EDGES, BATCH[:0]).shape == (0, DIM)
    assert both.fingerprint(x[:0], NO_EDGES, BATCH[:0]).shape == (0, DIM)


def test_no_temporary_has_a_row_for_each_edge(monkeypatch):
    monkeypatch.setattr(_chunks, "CACHED", 2**14)
    graph, fingerprint, x, edges = (
        Graph(LAYER, 50),
        Fingerprint(LAYER, 1),
        torch.randn(50, DIM),
        clique(50),
    )
    with torch.profiler.profile(profile_memory=True) as profile:
        graph(edges), fingerprint(x, edges)
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) <= 4 * 2**15


def test_batches_compile_and_export():
    both = Both(vsa.ComplexBind)  # Small blocks keep the exported graph small.
    example, file = (torch.randn(6, DIM), EDGES, BATCH), io.BytesIO()
    nodes, edges = torch.export.Dim.DYNAMIC, torch.export.Dim.DYNAMIC
    shapes = {0: nodes}, {1: edges}, {0: nodes}
    torch.export.save(torch.export.export(both, example, dynamic_shapes=shapes), file)
    file.seek(0)
    torch.compiler.reset()
    compiled = torch.compile(both, fullgraph=True, dynamic=True, backend="eager")
    x, edges, batch = torch.randn(5, DIM), ring(3) + 2, tensor([0, 0, 3, 3, 3])
    for captured in (torch.export.load(file).module(), compiled):
        assert_close(captured(x, edges, batch), both(x, edges, batch))
        with pytest.raises(RuntimeError, match="different graphs"):
            captured(x, edges - 1, batch)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [True, False])
def test_batches_export_to_onnx(dynamo, one_onnx_registry, tmp_path):
    onnxruntime, both = pytest.importorskip("onnxruntime"), Both(vsa.HadamardBind).eval()
    x, file = torch.randn(6, DIM), tmp_path / "both.onnx"
    torch.onnx.export(both, (x, EDGES, BATCH), file, dynamo=dynamo, verbose=False)
    session = onnxruntime.InferenceSession(file)
    inputs = x, torch.where(EDGES < 0, -1, 5 - EDGES), BATCH.flip(0)
    feed = {each.name: y.numpy() for each, y in zip(session.get_inputs(), inputs, strict=True)}
    found = tuple(map(torch.from_numpy, session.run(None, feed)))
    assert_close(found, both(*inputs), atol=1e-3, rtol=1e-3)


def test_pieces_of_nodes_give_the_same_fingerprint(monkeypatch):
    fingerprint, x, edges = (
        Fingerprint(LAYER),
        torch.randn(2, 23, DIM),
        torch.randint(-1, 18, (2, 70)),
    )
    whole = fingerprint(x, edges)
    monkeypatch.setattr(_chunks, "CACHED", 2 * 5 * DIM)
    assert_close(fingerprint(x, edges), whole)


def test_devices():
    both, inputs = Both(), (torch.randn(6, DIM), EDGES, BATCH)
    expected = both(*inputs)
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        assert_close(both(*inputs), expected)
        assert_close(both.edges.read(expected[0][0]).value, MEMBERS[0][1])
    assert [c.shape for c in both.to("meta")(*(x.to("meta") for x in inputs))] == [(4, DIM)] * 2
    with pytest.raises(ValueError, match="the encoder is on meta"):
        both(*inputs)


@pytest.mark.parametrize("name", ["Fingerprint", "Graph"])
def test_stored_states_pickles_and_vectors_stay_valid(name):
    case, folder = CASES[name], ROOT / "tests" / "fixtures" / "v2"
    state, loaded = load_file(folder / f"{name}.safetensors"), case.make(1)
    expected = state.pop("output")
    loaded.load_state_dict(state)
    for module in (loaded, torch.load(folder / f"{name}.pt", weights_only=False), case.make(0)):
        assert_close(module(*case.inputs), expected)


@pytest.mark.parametrize(
    ("edges", "options", "error", "message"),
    [
        (path(4).T, {}, ValueError, "pass its transpose"),
        (path(4).float(), {}, TypeError, r"edge_index\.long\(\)"),
        (path(4).tolist(), {}, TypeError, r"torch\.as_tensor\(edge_index\)"),
        (path(5), {}, IndexError, "below 4, the number of nodes.*holds 4"),
        (path(4) - 2, {}, IndexError, "holds -2"),
        (path(4), {"size": 2}, ValueError, "Pass batch too"),
        (path(4), {"batch": tensor([0, 0, 1, 1])}, ValueError, "different graphs"),
        (path(2), {"batch": tensor([0, 0, 1, 1]), "size": 1}, IndexError, "number of graphs"),
        (path(2), {"batch": tensor([[0, 0, 1, 1]])}, ValueError, r"shape \(nodes,\)"),
        (path(2), {"batch": tensor([0, 0, 1, 10**9])}, ValueError, "Number the graphs from 0"),
    ],
)
def test_bad_graphs(edges, options, error, message):
    with pytest.raises(error, match=message):
        Graph(LAYER, 4)(edges, **options)
    with pytest.raises(error, match=message):
        Fingerprint(LAYER)(torch.randn(4, DIM), edges, **options)


def test_bad_arguments():
    with pytest.raises(IndexError, match="Make the Graph with more nodes"):
        Graph(LAYER, 2)(EDGES, BATCH)
    with pytest.raises(ValueError, match="each of the 5 nodes of x, but has 6"):
        Fingerprint(LAYER)(torch.randn(5, DIM), EDGES, BATCH)
    with pytest.raises(ValueError, match="bound_dim == dim"):
        Fingerprint(vsa.OctonionBind(16, 32))
    with pytest.raises(ValueError, match="at most 16"):
        Fingerprint(LAYER, 17)
    for kind in (Graph, Fingerprint):
        with pytest.raises(TypeError, match="not bilinear"):
            kind(vsa.SumBind(8), 3)
