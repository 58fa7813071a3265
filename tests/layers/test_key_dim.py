"""Keys of another size than values, where the shared suites do not reach."""

import itertools
import pickle

import pytest
import reference
import torch
from reference import LAYERS, UNEQUAL_LAYERS, Product
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa import encode
from torch_vsa.kernels import _compiled


@pytest.mark.parametrize("name", LAYERS)
def test_every_layer_has_it(name):
    layer = LAYERS[name]()
    assert (layer.key_dim != layer.dim) == (name in UNEQUAL_LAYERS)
    assert ("key_dim" in repr(layer)) == (name in UNEQUAL_LAYERS and name != "hurwitz-radon")


def test_a_pickle_without_it_gets_it():
    layer = vsa.OctonionBind(8)
    del layer.key_dim
    assert pickle.loads(pickle.dumps(layer)).key_dim == 8


class SetsItLater(Product):
    def __init__(self, dim):
        super().__init__(dim)
        self.key_dim = 3


class SetsItFirst(Product):
    def __init__(self, dim):
        self.key_dim = 3
        super().__init__(dim)


class HasAProperty(Product):
    key_dim = property(lambda self: 3)


@pytest.mark.parametrize("cls", [SetsItLater, SetsItFirst, HasAProperty])
def test_a_subclass_that_uses_the_name_for_something_else_keeps_working(cls):
    layer = pickle.loads(pickle.dumps(cls(4)))
    assert layer.key_dim == 3
    assert layer.bundle(torch.ones(2, 4), torch.ones(2, 4)).tolist() == [2] * 4


def test_a_subclass_may_keep_private_sizes_of_its_own():
    layer = vsa.OctonionBind(8)
    layer._key_dim, layer._sizes = 3, [1, 2]
    assert layer.tensors()[0].shape == (8, 8, 8)


@pytest.mark.parametrize(
    ("family", "options"),
    [(vsa.RandomQuadraticBind, {}), (vsa.LearnableQuadraticBind, {"tied": True})],
)
def test_a_lone_P_means_the_same_in_every_class(family, options):
    source = family(8, key_dim=4, **options)
    given = vsa.QuadraticBind(torch.zeros(8, 4, 8))
    given.load_state_dict(source.state_dict())
    c, a = torch.randn(2, 8)
    expected = torch.einsum("ijk,i,k->j", source.P / 2, a, c)
    for layer in source, given:
        torch.testing.assert_close(layer.unbind_b(c, a), expected)


@pytest.mark.parametrize(
    ("sizes", "block"),
    [((384, 384, 192), 8), ((24, 6, 36), 4), ((10, 15, 5), 4), ((12, 3, 24), 8), ((4, 12, 2), 2)],
)
def test_blocks_split_all_three_sizes(sizes, block, kernel):
    dim, key_dim, bound_dim = sizes
    layer = vsa.LearnableQuadraticBind(dim, bound_dim, key_dim=key_dim, block=block).double()
    for parameter in layer.parameters():
        parameter.detach().normal_()
    a, b, c = (torch.randn(70, size, dtype=torch.float64, requires_grad=True) for size in sizes)
    expected = [torch.zeros_like(x) for x in (c, a, b)]
    for group, tensors in enumerate(zip(layer.P, layer.Q, layer.R, strict=True)):
        places = [torch.arange(n) + group * n for n in layer.P.shape[1:]]
        kept = [at < size for at, size in zip(places, sizes, strict=True)]
        if bound_dim % dim == 0:  # c holds runs of dim entries.
            places[2] = torch.cat([places[0] + start for start in range(0, bound_dim, dim)])
            kept[2] = kept[0].repeat(bound_dim // dim)
        i, j, k = (at[keep] for at, keep in zip(places, kept, strict=True))
        P, Q, R = (x[kept[0]][:, kept[1]][:, :, kept[2]] for x in tensors)
        expected[0][:, k] = torch.einsum("ijk,ni,nj->nk", P, a[:, i], b[:, j])
        expected[1][:, i] = torch.einsum("ijk,nk,nj->ni", Q, c[:, k], b[:, j])
        expected[2][:, j] = torch.einsum("ijk,nk,ni->nj", R, c[:, k], a[:, i])
    found = [layer(a, b), layer.unbind_a(c, b), layer.unbind_b(c, a)]
    assert_close(found, expected)
    leaves = a, b, c, *layer.parameters()
    assert_close(
        *(torch.autograd.grad(torch.cat(x, 1).sin().sum(), leaves) for x in (found, expected))
    )


def test_a_compressing_layer_runs_on_the_kernel(monkeypatch):
    if not _compiled.enabled:
        pytest.skip("the C extension was not built")
    calls, stored = [], _compiled.stored
    monkeypatch.setattr(_compiled, "stored", lambda *x: calls.append(x) or stored(*x))
    layer = vsa.LearnableQuadraticBind(384, 192, key_dim=96, block=8)
    a, b = torch.randn(5, 384), torch.randn(5, 96)
    layer.unbind_b(layer.bundle(a, b), layer.unbind_a(layer(a, b), b))
    assert len(calls) == 4


@pytest.mark.parametrize("tied", [False, True, "QR"])
@pytest.mark.parametrize("on_meta", [False, True])
def test_both_sides_start_unbiased_and_freeze_unchanged(tied, on_meta):
    options = {"key_dim": 64, "block": 16, "tied": tied, "device": "meta" if on_meta else None}
    layer = vsa.LearnableQuadraticBind(256, 128, **options)
    if on_meta:
        layer.to_empty(device="cpu").reset_parameters()
    a, b = torch.randn(500, 256), torch.randn(500, 64)
    c = layer(a, b).detach()
    for found, truth in (layer.unbind_a(c, b), a), (layer.unbind_b(c, a), b):
        assert (found * truth).mean().item() == pytest.approx(1, abs=0.07)
    assert_close(layer.frozen().unbind_b(c, a), layer.unbind_b(c, a))


def test_the_tensor_product_is_the_outer_product():
    layer, a, b = vsa.TensorProductBind(5, key_dim=3), torch.randn(5), torch.randn(3)
    assert_close(layer(a, b), torch.outer(a, b).flatten() / 3**0.5)
    assert vsa.theory.expected_errors(layer, 2) == pytest.approx((3 / 3, 3 / 5))


WIDE = [
    lambda: vsa.HurwitzRadonBind(256),
    lambda: vsa.TensorProductBind(32, key_dim=12),
    lambda: vsa.LearnableQuadraticBind(384, 192, key_dim=96, block=16),
    lambda: reference.Convolution(200, 40),
]


@pytest.mark.parametrize("make", WIDE)
def test_encoders_read_back_what_they_wrote(make):
    layer = make()
    words = vsa.Vocabulary(layer.dim, list("abcdef"))
    record, sequence = encode.Record(layer, ["x", "y", "z"]), encode.Sequence(layer, 4)
    c = record({"x": words["c"], "z": words["a"]})
    assert record.read(c, words).value == {"x": "c", "z": "a"}
    assert record.get(c, "x").shape == (layer.dim,)
    indices = torch.tensor([[4, 0, 4]] * 3000)
    assert_close(
        c := sequence(words(indices)), sequence.from_indices(indices, words), atol=1e-4, rtol=0
    )
    assert sequence.read(c[0], words).value == ["e", "a", "e"]
    graph, edges = encode.Graph(layer, 8), torch.tensor([[0, 0, 7], [1, 2, 0]])
    assert torch.equal(graph.read(graph(edges)).value, edges)
    table, row = encode.Table(layer, {"u": ["p", "q"], "v": ["r", "s"]}), {"u": "q", "v": "r"}
    other = encode.Table(layer, {"w": ["p"]})
    other.load_state_dict(table.state_dict())
    assert other.read(table([row])).value == [row]


@pytest.mark.parametrize(("make", "counts"), list(zip(WIDE, itertools.cycle([(9, 20), (20, 9)]))))
def test_pairs_takes_codebooks_of_two_widths(make, counts):
    layer = make()
    values, keys = torch.randn(counts[0], layer.dim), torch.randn(counts[1], layer.key_dim)
    found = vsa.decode.pairs(layer, layer.bundle(values[[3, 3, 8]], keys[[5, 7, 5]]), values, keys)
    assert found.present.nonzero().tolist() == [[3, 5], [3, 7], [8, 5]]


@pytest.mark.parametrize("side", ["a", "b"])
def test_lookup_restarts_on_a_bundle_that_is_too_full(side):
    layer = vsa.HurwitzRadonBind(32)
    size, key_size = reference.sizes(layer, side)
    keys, codebook = torch.randn(12, key_size) + 2, torch.randn(50, size)
    found = vsa.decode.lookup(layer, torch.randn(3, 32), keys, codebook, side=side)
    assert found.residual.min() > 0.01
    with pytest.raises(ValueError, match=f"codebook must .*dim={size}"):
        vsa.decode.lookup(layer, torch.randn(32), keys, keys, side=side)


@pytest.mark.parametrize(
    "use",
    [
        lambda layer: encode.NGram(layer, 2),
        lambda layer: encode.Fingerprint(layer, 2),
        lambda layer: encode.FractionalPower(layer, 2),
        lambda layer: encode.Tree(layer, vsa.Vocabulary(64, ["a"])),
        lambda layer: vsa.decode.factor(layer, torch.ones(64), torch.ones(2, 3, 64)),
    ],
)
def test_what_uses_a_value_as_a_key_is_refused(use):
    with pytest.raises(ValueError, match="as keys, so it needs key_dim == dim"):
        use(vsa.HurwitzRadonBind(64))
