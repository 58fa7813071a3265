"""Factoring, against planted answers and against trying every candidate."""

import itertools
import math
import pickle
from functools import reduce
from types import SimpleNamespace

import pytest
import torch

import torch_vsa as vsa
from torch_vsa._utils import _chunks, _progress
from torch_vsa.decode import _factor, factor
from torch_vsa.decode._factor_parts import _meet_in_the_middle, _search

OCTONION = vsa.OctonionBind(256)


class Shifted(vsa.Binding):
    def bind(self, a, b):
        return a.roll(1, -1) * b

    def unbind_a(self, c, b):
        return (c * b).roll(-1, -1)

    def unbind_b(self, c, a):
        return c * a.roll(1, -1)


LAYERS = {
    "octonion": lambda: vsa.OctonionBind(68),
    "mmse": lambda: vsa.QuaternionBind(64, scale="mmse", pairs=3),
    "hadamard": lambda: vsa.HadamardBind(64),
    "hrr": lambda: vsa.HRRBind(63),
    "vtb": lambda: vsa.VTBBind(64),
    "sedenion": lambda: vsa.CayleyDicksonBind(64, block=16),
    "random": lambda: vsa.RandomQuadraticBind(32),
    "learnable": lambda: vsa.LearnableQuadraticBind(64, block=8),
    "sum": lambda: vsa.SumBind(64),
    "own": lambda: Shifted(64),
}


def products(layer, codebooks, indices):
    return reduce(layer, [x[rows] for x, rows in zip(codebooks, indices.unbind(-1), strict=True)])


def planted(layer, sizes, *shape, shape_words=torch.clone):
    codebooks = [shape_words(torch.randn(size, layer.dim)) for size in sizes]
    indices = torch.stack([torch.randint(size, shape) for size in sizes], -1)
    return codebooks, indices, products(layer, codebooks, indices).detach()


def noisy(c, level):
    return c + level * c.std(-1, keepdim=True) * torch.randn_like(c)


@pytest.fixture
def without_exhaustive_search(monkeypatch):
    monkeypatch.setattr(_search, "_MAX_EXHAUSTIVE_WORK", 0)


@pytest.mark.parametrize("sizes", [(30, 7), (5, 20, 11), (3, 1, 4, 6, 5)])
@pytest.mark.parametrize("name", LAYERS)
def test_every_layer_at_any_scale(name, sizes):
    layer = LAYERS[name]()
    codebooks, indices, c = planted(layer, sizes, 2, 2)
    found = factor(layer, c * torch.tensor([[1e-30], [-1e20]]), codebooks)
    assert torch.equal(found.indices, indices)
    assert found.residual.shape == (2, 2)
    assert found.residual.max() < 1e-5


@pytest.mark.parametrize("name", LAYERS)
def test_under_noise_it_agrees_with_trying_everything(name):
    layer, sizes = LAYERS[name](), (12, 9, 14)
    codebooks, _, c = planted(layer, sizes, 6)
    c, everything = noisy(c, 1.5), torch.tensor(list(itertools.product(*map(range, sizes))))
    cosines = torch.cosine_similarity(c[:, None], products(layer, codebooks, everything), -1)
    best, rows = cosines.detach().abs().max(1)
    found = factor(layer, c, codebooks)
    assert torch.equal(found.indices, everything[rows])
    torch.testing.assert_close(found.residual, (1 - best**2).sqrt())


@pytest.mark.usefixtures("without_exhaustive_search")
@pytest.mark.parametrize("name", ["octonion", "mmse", "hadamard", "hrr", "vtb"])
@pytest.mark.parametrize("sizes", [(3000, 2000), (200, 90, 150, 120), (9,) * 7])
def test_meet_in_the_middle_alone(name, sizes):
    layer = LAYERS[name]()
    codebooks, indices, c = planted(layer, sizes, 2)
    assert torch.equal(factor(layer, c * torch.tensor([[3], [-1]]), codebooks).indices, indices)


@pytest.mark.usefixtures("without_exhaustive_search")
@pytest.mark.parametrize(
    ("layer", "shape_words", "damage"),
    [
        (OCTONION, OCTONION.unitary, torch.clone),
        (OCTONION, torch.clone, torch.Tensor.bfloat16),
        (OCTONION, torch.clone, lambda c: noisy(c, 0.1)),
        (OCTONION, lambda x: x + 3, torch.clone),
        (OCTONION, lambda x: x * 1e-6 * torch.randn(len(x), 1).exp(), torch.clone),
        (vsa.HadamardBind(256), lambda x: x.sign().to(torch.int8), torch.clone),
    ],
)
def test_ten_billion_candidates_as_models_make_them(layer, shape_words, damage):
    codebooks, indices, c = planted(layer, [316] * 4, 1, shape_words=shape_words)
    assert torch.equal(factor(layer, damage(c), codebooks).indices, indices)


@pytest.mark.usefixtures("without_exhaustive_search")
@pytest.mark.parametrize("family", [vsa.HadamardBind, vsa.VTBBind])
def test_a_nearly_singular_key_does_not_blow_up_slight_noise(family):
    layer = family(256)
    codebooks, indices, _ = planted(layer, [12] * 4, 8)
    codebooks[2] = layer.unitary(codebooks[2])
    codebooks[2].view(12, 16, 16)[:, 0] *= 1e-4
    c = noisy(products(layer, codebooks, indices), 0.002)
    assert torch.equal(factor(layer, c, codebooks).indices, indices)


def test_moderate_noise_needs_no_exhaustive_search(monkeypatch):
    monkeypatch.setattr(_search, "exhaustive_search", lambda *_: pytest.fail("It tried all."))
    codebooks, indices, c = planted(OCTONION, [25] * 6, 6)
    assert torch.equal(factor(OCTONION, noisy(c, 0.27), codebooks).indices, indices)


def test_codebooks_as_a_model_holds_them():
    codebooks, indices, c = planted(OCTONION, (4, 5, 6), 2)
    for held in (torch.nn.ParameterList(codebooks), dict(enumerate(codebooks)).values()):
        assert torch.equal(factor(OCTONION, c, held).indices, indices)


def test_numpy_arrays():
    codebooks, indices, c = planted(OCTONION, (6, 6, 6), 3)
    arrays = torch.stack(codebooks).numpy()
    for held in (codebooks, arrays, list(arrays), arrays.astype(float)):
        for dtype in ("float16", "float32", "float64"):
            found = factor(OCTONION, c.numpy().astype(dtype)[::-1], held)
            assert torch.equal(found.indices, indices.flip(0))
    found = factor(OCTONION, c.sum(0), arrays.astype(float), count=4)
    assert found.indices.tolist() == [*sorted(indices.tolist()), [-1] * 3]


@pytest.fixture
def clock(monkeypatch):
    """A clock that advances by one second whenever it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(_factor, "time", SimpleNamespace(monotonic=ticks.__next__))
    return ticks


def test_each_vector_has_its_own_budget(clock):
    codebooks, indices, c = planted(OCTONION, [100] * 4, 2)
    c[0] = torch.randn(256)
    found = factor(OCTONION, c, codebooks, max_seconds=40)
    assert 40 < next(clock) < 80
    assert found.gave_up.tolist() == [True, False]
    assert torch.equal(found.indices[1], indices[1])
    cosine = torch.cosine_similarity(products(OCTONION, codebooks, found.indices[0]), c[0], 0)
    assert found.residual[0] == pytest.approx(math.sqrt(1 - cosine**2), abs=1e-5)


@pytest.mark.usefixtures("clock")
def test_a_scene_out_of_time_gives_what_it_has():
    codebooks, indices, c = planted(OCTONION, [9] * 3, 4)
    found = factor(OCTONION, c.sum(0), codebooks, count=4, max_seconds=5)
    rows = [row for row in found.indices.tolist() if row[0] >= 0]
    assert found.gave_up
    assert 0 < len(rows) < 4
    assert all(row in indices.tolist() for row in rows)
    with pytest.raises(ValueError, match="max_seconds must be finite and at least 0"):
        factor(OCTONION, c, codebooks, max_seconds=-1)


def test_it_gives_up_only_where_it_cannot_try_everything(monkeypatch):
    codebooks, _, c = planted(OCTONION, [9] * 3, 2)
    c[0] = torch.randn(256)
    assert not factor(OCTONION, c, codebooks).gave_up.any()
    monkeypatch.setattr(_search, "_MAX_EXHAUSTIVE_WORK", 0)
    assert factor(OCTONION, c, codebooks).gave_up.tolist() == [True, False]


def test_small_chunks_give_the_same(monkeypatch):
    codebooks, indices, c = planted(OCTONION, (50, 11, 9, 45), 2)
    for module in (_chunks, _meet_in_the_middle):
        monkeypatch.setattr(module, "rows_per_chunk", lambda width, *_: max(1, 256 * 40 // width))
    assert torch.equal(factor(OCTONION, noisy(c, 1), codebooks).indices, indices)
    monkeypatch.setattr(_search, "_MAX_EXHAUSTIVE_WORK", 0)
    assert torch.equal(factor(OCTONION, c, codebooks).indices, indices)


def test_one_codebook_for_all_factors():
    codebook, indices = torch.randn(50, 256), torch.tensor([[7, 7, 7], [9, 2, 9], [3, 2, 1]])
    c = products(OCTONION, [codebook] * 3, indices)
    assert torch.equal(factor(OCTONION, c, codebook.expand(3, -1, -1)).indices, indices)
    commuting = vsa.HRRBind(256)
    found = factor(commuting, products(commuting, [codebook] * 3, indices), [codebook] * 3)
    assert torch.equal(found.indices.sort().values, indices.sort().values)


def test_padding_near_duplicates_and_negated_words():
    words = torch.randn(20, 256)
    tricky = torch.cat([torch.zeros(100, 256), -words, words + 0.01 * words.roll(1, 1), words])
    A, B = torch.randn(2, 30, 256)
    c = OCTONION(OCTONION(A[4], B[5]), words[6])
    assert factor(OCTONION, c, [A, B, tricky]).indices.tolist() == [4, 5, 146]
    c = OCTONION(OCTONION(words[6], B[5]), A[4])
    assert factor(OCTONION, c, [tricky, B, A]).indices.tolist() == [146, 5, 4]
    scene = OCTONION(OCTONION(A[:2], B[:2]), words[6:8]).sum(0)
    found = factor(OCTONION, scene, [A, B, tricky], count=2)
    assert found.indices.tolist() == [[0, 0, 146], [1, 1, 147]]


def test_a_small_residual_is_not_trusted_where_all_products_are_similar():
    layer = vsa.HRRBind(256)
    codebooks, indices, c = planted(layer, [30] * 3, 6, shape_words=lambda x: x + 1)
    assert torch.equal(factor(layer, noisy(c, 0.002), codebooks).indices, indices)


@pytest.mark.parametrize("name", ["octonion", "hrr", "learnable"])
def test_two_objects_with_any_layer(name):
    layer = LAYERS[name]()
    codebooks, indices, c = planted(layer, (4, 5, 3), 2)
    assert factor(layer, c.sum(0), codebooks, count=2).indices.tolist() == sorted(indices.tolist())


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(
    ("weights", "count", "expected"),
    [
        ([1, 1, 1, 1], 4, [0, 1, 2, 3]),
        ([1, 0.5, 2, 0.7], 4, [0, 1, 2, 3]),
        ([1, 2, 0, 1], 4, [0, 1, 1, 3]),
        ([1, 1, 0, 1], 5, [0, 1, 3, 4, 4]),
        ([1, 0, 0, 0], 1, [0]),
        ([1, 0, 0, 0], 3, [0, 4, 4]),
        ([1, 0, 1, 0], 4, [0, 2, 4, 4]),
    ],
)
def test_scenes_with_shared_features_weights_repeats_and_gaps(weights, count, expected, noise):
    layer, codebooks = vsa.OctonionBind(512), torch.randn(3, 40, 512)
    rows = torch.tensor([[1, 2, 3], [1, 2, 4], [1, 9, 3], [30, 2, 3], [-1, -1, -1]])
    c = torch.tensor(weights).float() @ products(layer, codebooks, rows[:4])
    found = factor(layer, noisy(c, noise)[None], codebooks, count=count)
    assert torch.equal(found.indices, rows[None, expected])
    assert found.residual == pytest.approx(noise / math.hypot(1, noise), rel=0.15, abs=1e-5)


def test_what_is_no_product_has_a_large_residual():
    codebooks, c = torch.randn(3, 30, 256), torch.randn(4, 256)
    c[0], c[1, 3] = 0, math.inf
    one, several = factor(OCTONION, c, codebooks), factor(OCTONION, c, codebooks, count=8)
    assert (one.indices[:2] == -1).all()
    assert (several.indices == -1).all()
    for found in (one, several):
        assert found.residual[1].isnan()
        assert found.residual[[0, 2, 3]].min() > 0.9
    assert factor(OCTONION, c[:0], codebooks, count=2).indices.shape == (0, 2, 3)


def test_default_device_autocast_and_generator_do_not_matter():
    codebooks, indices, c = planted(OCTONION, (20, 20, 20), 2)
    before = torch.get_rng_state()
    with torch.device("meta"), torch.autocast("cpu"):
        one = factor(OCTONION, c, codebooks)
        both = factor(OCTONION, c.sum(0), codebooks, count=2)
    assert torch.equal(one.indices, indices)
    assert max(one.residual.max(), both.residual) < 1e-5
    assert torch.equal(before, torch.get_rng_state())


def test_only_a_long_search_shows_progress(monkeypatch, capsys):
    codebooks, _, c = planted(OCTONION, (5, 5), 4)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 1000)
    factor(OCTONION, c, codebooks)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    factor(OCTONION, c, codebooks, progress=False)
    assert capsys.readouterr().out == ""
    factor(OCTONION, c, codebooks)
    assert "100/100" in capsys.readouterr().out


WORDS = torch.ones(1000, 256)


@pytest.mark.parametrize(
    ("layer", "codebooks", "count", "error", "message"),
    [
        (OCTONION, [WORDS] * 5, None, ValueError, "1,000,000,000,000,000 candidates is too large"),
        (OCTONION, [WORDS] * 40, None, ValueError, "too large"),
        (OCTONION, [WORDS] * 4, 2, ValueError, "too large"),
        (Shifted(256), [WORDS] * 4, None, ValueError, "too large"),
        (OCTONION, [WORDS] * 2, 100, ValueError, "would fit any vector"),
        (OCTONION, [WORDS] * 2, 0, ValueError, "at least 1"),
        (OCTONION, [WORDS], None, ValueError, "at least 2 codebooks"),
        (OCTONION, WORDS, None, TypeError, r"\[codebook\] \* 3"),
        (OCTONION, [WORDS, WORDS[:, :8]], None, ValueError, r"codebooks\[1\] must have shape"),
        (OCTONION, [WORDS, WORDS / 0], None, ValueError, r"codebooks\[1\].*NaN or infinity"),
        (vsa.OctonionBind(256, 512), [WORDS] * 2, None, ValueError, "bound_dim == dim"),
    ],
)
def test_refusals(layer, codebooks, count, error, message):
    with pytest.raises(error, match=message):
        factor(layer, WORDS[0], codebooks, count=count)


def test_a_pickled_result_without_gave_up_opens():
    found = vsa.decode.Factors(torch.tensor([1, 2]), torch.tensor(0.0))
    del found.__dict__["gave_up"]
    assert not pickle.loads(pickle.dumps(found)).gave_up
