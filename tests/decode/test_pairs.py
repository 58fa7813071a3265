import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa._utils import _chunks
from torch_vsa.decode import pairs

LAYER = vsa.OctonionBind(256)


def problem(count, layer=LAYER, sizes=(30, 40), batch=(6,), change=lambda x: x):
    """The bundles, both codebooks, and the truth. Each product is bound on its own."""
    values, keys = (change(torch.randn(size, layer.dim)) for size in sizes)
    chosen = torch.rand(*batch, sizes[0] * sizes[1]).argsort(-1)[..., :count]
    truth = torch.zeros(*batch, sizes[0] * sizes[1], dtype=torch.bool).scatter(-1, chosen, True)
    c = layer(values[chosen // sizes[1]], keys[chosen % sizes[1]]).sum(-2).detach()
    return c, values, keys, truth.unflatten(-1, sizes)


def assert_read(layer, c, values, keys, truth, residual=1e-5):
    found = pairs(layer, c, values, keys)
    assert torch.equal(found.present, truth)
    assert found.residual.shape == c.shape[:-1]
    assert (found.residual < residual).all()


@pytest.mark.parametrize(("count", "size", "dim"), [(120, 100, 1024), (170, 300, 2048)])
def test_full_bundles(count, size, dim):
    layer = vsa.OctonionBind(dim)
    assert_read(layer, *problem(count, layer, (size, size), (3,), layer.unitary))


class Skewed(vsa.Binding):
    """A user's layer, whose unbinding is not the transpose of its binding."""

    def bind(self, a, b):
        return 7 * a * b.roll(1, -1)

    def unbind_a(self, c, b):
        return c / b.roll(1, -1) / 7

    def unbind_b(self, c, a):
        return (c / a).roll(-1, -1) / 7


@pytest.mark.parametrize("sizes", [(12, 20), (20, 12)])
@pytest.mark.parametrize(
    "make",
    [
        lambda: vsa.OctonionBind(250),
        lambda: vsa.OctonionBind(64, 256),
        lambda: vsa.CayleyDicksonBind(256, block=16),
        lambda: vsa.HadamardBind(256),
        lambda: vsa.HRRBind(255),
        lambda: vsa.VTBBind(256),
        lambda: vsa.TensorProductBind(24),
        lambda: vsa.RandomQuadraticBind(32, 256),
        lambda: vsa.LearnableQuadraticBind(256, block=8),
        lambda: Skewed(256),
    ],
)
def test_any_bilinear_layer(make, sizes):
    layer = make()
    assert_read(layer, *problem(15, layer, sizes))


@pytest.mark.parametrize(
    ("count", "sizes"),
    [
        (0, (9, 9)),
        (1, (1, 1)),
        (1, (50, 50)),
        (30, (1, 200)),
        (9, (3, 3)),
        (390, (20, 20)),
        (55, (40, 40)),
    ],
)
def test_any_number_of_pairs(count, sizes):
    assert_read(LAYER, *problem(count, sizes=sizes))


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + 1.5,
        lambda x: x * torch.randn(len(x), 1).div(2).exp(),
        lambda x: torch.nn.functional.normalize(x),
        torch.sign,
        lambda x: x * torch.arange(1, 257).rsqrt(),
    ],
)
def test_codebooks_as_people_hold_them(change):
    assert_read(LAYER, *problem(15, change=change))


@pytest.mark.parametrize("count", [1, 20, 60])
def test_a_tensor_product_whose_pairs_are_correlated(count):
    layer = vsa.TensorProductBind(32)
    assert_read(layer, *problem(count, layer, (100, 100), (3,)))


def test_nearly_all_pairs_of_codebooks_with_a_mean():
    assert_read(LAYER, *problem(380, sizes=(20, 20), change=lambda x: x + 1.5))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_any_scale(scale):
    c, values, keys, truth = problem(20)
    assert_read(LAYER, c * scale * torch.rand(6, 1), values * scale, keys * scale, truth)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_dtypes(dtype):
    *tensors, truth = problem(20)
    assert_read(LAYER, *(x.to(dtype) for x in tensors), truth, residual=0.01)
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        assert_read(LAYER, *tensors, truth)


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_batches_in_chunks(batch, monkeypatch):
    monkeypatch.setattr(_chunks, "rows_per_chunk", lambda width: 4)
    assert_read(LAYER, *problem(20, batch=batch))


def test_noise_is_the_residual():
    c, values, keys, truth = problem(12)
    noise = 0.3 * c.std() * torch.randn_like(c)
    found = pairs(LAYER, c + noise, values, keys)
    assert torch.equal(found.present, truth)
    assert_close(found.residual, noise.norm(dim=-1) / (c + noise).norm(dim=-1), atol=0.01, rtol=0)


def test_the_residual_exposes_what_cannot_be_read():
    full, values, keys, _ = problem(200, batch=(2,))
    c = torch.cat([full, torch.randn(2, 256), -LAYER(values[:1], keys[:1])])
    found = pairs(LAYER, c, values, keys)
    assert (found.residual > 0.25).all()
    for own, present, residual in zip(c, found.present, found.residual, strict=True):
        rows, columns = present.nonzero().T
        cosine = torch.cosine_similarity(own, LAYER.bundle(values[rows], keys[columns]), 0)
        assert_close(residual, (1 - cosine.clamp(min=0) ** 2).sqrt(), atol=1e-4, rtol=0)


def test_a_pair_that_was_added_twice_shows():
    values, keys = LAYER.unitary(torch.randn(2, 20, 256))
    rows = [0, *range(10)]
    found = pairs(LAYER, LAYER.bundle(values[rows], keys[rows]), values, keys)
    assert found.present.nonzero().tolist() == [[n, n] for n in range(10)]
    assert 0.2 < found.residual < 0.3


def test_broken_bundles_leave_the_others_alone():
    c, values, keys, truth = problem(10, batch=(4,))
    c[0, 5], c[1, 5], c[2], truth[:3] = torch.nan, torch.inf, 0, False
    found = pairs(LAYER, c, values, keys)
    assert torch.equal(found.present, truth)
    assert_close(found.residual, torch.tensor([torch.nan, torch.nan, 0, 0]), equal_nan=True)


def test_rows_of_zeros_are_never_present():
    c, values, keys, truth = problem(9, sizes=(3, 3))
    pad = torch.nn.functional.pad
    assert_read(
        LAYER, c, pad(values, (0, 0, 2, 0)), pad(keys, (0, 0, 0, 1)), pad(truth, (0, 1, 2, 0))
    )
    for empty in (0 * values, values[:0]):
        found = pairs(LAYER, c, empty, keys)
        assert (found.present.any(), found.residual.tolist()) == (False, [1] * 6)


@pytest.mark.parametrize("shift", [0, 1.5])
def test_the_table_of_products_is_never_formed(shift):
    c, values, keys, _ = problem(5, sizes=(100, 100), batch=(), change=lambda x: x + shift)
    with torch.profiler.profile(profile_memory=True) as profile:
        pairs(LAYER, c, values, keys)
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest < 4 * 100 * 100 * 256 / 10


def test_bad_input(monkeypatch):
    c, values, keys, _ = problem(3)
    with pytest.raises(TypeError, match="not bilinear"):
        pairs(vsa.SumBind(256), c, values, keys)
    with pytest.raises(ValueError, match="bound_dim=256"):
        pairs(LAYER, c.T, values, keys)
    with pytest.raises(ValueError, match=r"keys must have shape \(words, dim\).*\(1, 40, 256\)"):
        pairs(LAYER, c, values, keys[None])
    with pytest.raises(ValueError, match="values holds NaN"):
        pairs(LAYER, c, values / 0, keys)
    with pytest.raises(TypeError, match=r"Pass values\.vectors"):
        pairs(LAYER, c, vsa.Vocabulary(256, ["a"]), keys)
    with pytest.raises(ValueError, match="keys is on meta"):
        pairs(LAYER, c, values, keys.to("meta"))
    monkeypatch.setenv("TORCH_VSA_MAX_ELEMENTS", "7000")
    with pytest.raises(ValueError, match="30 x 40 pairs in 6 bundle"):
        pairs(LAYER, c, values, keys)


def test_numpy_arrays_serve_as_tensors():
    values, keys = torch.randn(2, 30, 256)
    c = LAYER.bundle(values[[3, 20]], keys[[5, 9]])
    found = pairs(LAYER, c.double().numpy(), values.numpy(), keys)
    assert found.present.nonzero().tolist() == [[3, 5], [20, 9]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", [vsa.HRRBind, vsa.HadamardBind, vsa.ComplexBind])
def test_a_layer_that_commutes_warns_of_shared_rows(family):
    words, others = torch.randn(2, 20, 256)

    def read(layer, keys):
        c = layer.bundle(words[[3, 12]], keys[[5, 9]])
        return pairs(layer, c, words, keys).present.nonzero().tolist()

    with pytest.warns(UserWarning, match="both orders") as caught:
        read(family(256), words)
    assert caught[0].filename == __file__
    assert read(family(256), others) == read(vsa.OctonionBind(256), words) == [[3, 5], [12, 9]]


def test_the_size_limit_counts_the_temporaries():
    rows = torch.ones(16_000, 8)
    with pytest.raises(ValueError, match=r"16,000 x 16,000 pairs needs 13\.4 GiB"):
        vsa.decode.pairs(vsa.OctonionBind(8), rows[0], rows, rows)
