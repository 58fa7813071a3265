"""What every encoder must do. Each has its own formulas in a file of its own."""

import copy
import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch
from conftest import ROOT
from safetensors.torch import load, load_file, save
from torch import func, nn
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa._utils import _chunks
from torch_vsa.encode import (
    Fingerprint,
    FractionalPower,
    Level,
    NGram,
    Polynomial,
    Record,
    Sequence,
)

DIM = 16
FIXTURES = ROOT / "tests" / "fixtures" / "v1" / "encoders"


@dataclass(frozen=True)
class Case:
    make: Callable  # From a layer and a seed.
    other: Callable  # From a layer: the same sizes, with other settings.
    shape: Callable  # From dim: one input.
    masked: bool = False
    smooth: bool = True
    terms: int = 1  # How many vectors are summed, unless that is one for each slot.

    def new(self, seed=0):
        return self.make(vsa.OctonionBind(DIM), seed=seed)

    def inputs(self, *batch, dim=DIM, dtype=None):
        x = torch.randn((*batch, *self.shape(dim)), dtype=dtype)
        return (x, torch.rand(x.shape[:-1]) < 0.8) if self.masked else (x,)


class OnOneGraph(Fingerprint):
    def forward(self, x):
        edges = [[0, 1, 1, 3, 2], [1, 0, 2, 2, -1]]
        return super().forward(x, torch.tensor(edges, device=self._signs.device))


CASES = {
    "Fingerprint": Case(
        lambda layer, seed: OnOneGraph(layer, 2, seed=seed),
        lambda layer: OnOneGraph(layer, 2, seed=5),
        lambda dim: (4, dim),
        terms=12,
    ),
    "FractionalPower": Case(
        lambda layer, seed: FractionalPower(layer, 3, [0.1, 0.2, 0.3], seed=seed),
        lambda layer: FractionalPower(layer, 3, 0.1, kernel="sinc"),
        lambda dim: (3,),
    ),
    "Level": Case(
        lambda layer, seed: Level(layer.dim, -1.1, 1.1, 7, seed=seed),
        lambda layer: Level(layer.dim, -1.1, 2, 7, circular=True),
        lambda dim: (),
        smooth=False,
    ),
    "NGram": Case(
        lambda layer, seed: NGram(layer, 3, seed=seed),
        lambda layer: NGram(layer, 3, seed=5),
        lambda dim: (9, dim),
        masked=True,
    ),
    "Polynomial": Case(
        lambda layer, seed: Polynomial(
            layer.dim, layer.dim, 3, gamma=0.5 / layer.dim, coef0=0.5, seed=seed
        ),
        lambda layer: Polynomial(layer.dim, layer.dim, 3, coef0=2),
        lambda dim: (dim,),
    ),
    "Record": Case(
        lambda layer, seed: Record(layer, ["shape", "colour", "größe", "city"], seed=seed),
        lambda layer: Record(layer, ["shape", "colour", "size", "city"]),
        lambda dim: (4, dim),
        masked=True,
    ),
    "Sequence": Case(
        lambda layer, seed: Sequence(layer, 6, seed=seed),
        lambda layer: Sequence(layer, 6, seed=5),
        lambda dim: (4, dim),
        masked=True,
    ),
}

# These take Python objects or indices, not vectors or numbers.
TESTED_ELSEWHERE = {"Graph", "Table", "Tree"}


def cases(wanted=lambda case: True):
    chosen = {name: case for name, case in CASES.items() if wanted(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


every, masked = cases(), cases(lambda case: case.masked)


def test_no_encoder_is_left_out():
    public = {name: getattr(vsa.encode, name) for name in vsa.encode.__all__}
    modules = {name for name, kind in public.items() if nn.Module in getattr(kind, "__mro__", ())}
    tested = {kind.__name__ for case in CASES.values() for kind in type(case.new()).__mro__}
    assert modules - tested == TESTED_ELSEWHERE


@pytest.mark.parametrize("family", [vsa.OctonionBind, vsa.HRRBind])
@pytest.mark.parametrize("name", CASES)
def test_stored_states_and_vectors_stay_valid(name, family):
    stored = load_file(FIXTURES / f"{name}.safetensors")
    state, inputs, expected = (
        {key.split("/")[1]: value for key, value in stored.items() if key.startswith(part + "/")}
        for part in (family.__name__, "input", "output")
    )
    loaded = CASES[name].other(family(DIM))
    loaded.load_state_dict(state)
    for encoder in (loaded, CASES[name].make(family(DIM), seed=0)):
        assert_close(encoder(*map(inputs.get, sorted(inputs))), expected[family.__name__])


@every
@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 0), (3, 4)])
def test_batches_equal_their_members(case, batch):
    encoder, inputs = case.new(), case.inputs(*batch)
    found = encoder(*inputs)
    assert found.shape == (*batch, DIM)
    for index in torch.ones(batch).nonzero().tolist():
        assert_close(found[tuple(index)], encoder(*(x[tuple(index)] for x in inputs)))


@every
def test_seeds_and_settings_give_independent_vectors(case):
    layer, inputs = vsa.OctonionBind(4096), case.inputs(20, dim=4096)[:1]
    before = torch.get_rng_state()
    c = case.make(layer, seed=0)(*inputs)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(1)
    assert torch.equal(case.make(layer, seed=0)(*inputs), c)
    for other in (case.make(layer, seed=1), case.other(layer)):
        assert torch.cosine_similarity(other(*inputs), c, -1).abs().max() < 0.08


def test_default_seeds_are_independent_across_kinds():
    layer, x = vsa.OctonionBind(4096), torch.randn(3, 4096)
    encoders = [
        Record(layer, 3),
        Record(layer, list("012")),
        Sequence(layer, 3),
        Sequence(layer, 4),
    ]
    vectors = [encoder(x) for encoder in (*encoders, NGram(layer, 2), NGram(layer, 3))]
    vectors += [Level(4096, 0, high)(0) for high in (1, 2)]
    vectors += [FractionalPower(layer, 1, scale)([9 * scale]) for scale in (1, 2)]
    vectors += list(vsa.Vocabulary(4096, ["0", "Level", "Record"]).vectors)
    units = nn.functional.normalize(torch.stack(vectors), dim=-1)
    assert (units @ units.mT).fill_diagonal_(0).abs().max() < 0.08


@every
@pytest.mark.parametrize("family", [vsa.OctonionBind, vsa.ComplexBind, vsa.HRRBind])
def test_each_term_has_unit_variance(case, family):
    encoder, x = case.make(family(1024), seed=0), case.inputs(30, dim=1024)[0]
    terms = x.shape[-2] - getattr(encoder, "n", 1) + 1 if case.masked else case.terms
    assert encoder(x).square().mean().item() / terms == pytest.approx(1, abs=0.05)


@every
def test_copies_and_state_dicts(case):
    encoder, inputs = case.new(seed=3), case.inputs(5)
    fresh = nn.Sequential(case.other(vsa.OctonionBind(DIM)))
    fresh.load_state_dict(load(save(nn.Sequential(encoder).state_dict())))
    for same in (fresh[0], copy.deepcopy(encoder), pickle.loads(pickle.dumps(encoder))):
        assert torch.equal(same(*inputs), encoder(*inputs))
        assert repr(same) == repr(encoder)


@every
def test_a_state_of_other_sizes_changes_nothing(case):
    encoder, inputs = case.new(), case.inputs(5)
    with pytest.raises(RuntimeError, match="sizes of the one that was stored"):
        encoder.load_state_dict(case.other(vsa.OctonionBind(2 * DIM)).state_dict())
    assert torch.equal(encoder(*inputs), case.new()(*inputs))
    assert repr(encoder) == repr(case.new())


@every
def test_devices(case):
    inputs = case.inputs(9)
    with torch.device("meta"):
        on_meta = case.new()
    for encoder in (on_meta, case.new().to("meta")):
        found = encoder(*(x.to("meta") for x in inputs))
        assert (found.is_meta, found.shape) == (True, (9, DIM))
    with pytest.raises(ValueError, match="the encoder is on meta"):
        on_meta(*inputs)
    encoder, expected = case.new(), case.new()(*inputs)
    with torch.device("meta"):
        found = encoder(*inputs)
    # A default device makes `NGram` lay out its terms differently, which reorders their sum.
    tolerance = 2e-6 if isinstance(encoder, NGram) else 0
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)
    on_meta.to_empty(device="cpu").load_state_dict(encoder.state_dict())
    assert torch.equal(on_meta(*inputs), expected)


@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_dtypes(case, dtype):
    x, *mask = case.inputs(9, dtype=dtype)
    expected = case.new()(x.float(), *mask)
    tolerance = max(4 * torch.finfo(dtype).eps, 1e-5) * expected.abs().max().item()
    found = case.new().to(dtype)(x, *mask)
    assert_close(found, expected.to(dtype), atol=tolerance, rtol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(case.new()(x.float(), *mask), expected)


@every
def test_torchhds_tensors_go_in_and_plain_ones_come_out(case):
    torchhd, inputs = pytest.importorskip("torchhd"), case.inputs(3)
    found = case.new()(*(x.as_subclass(torchhd.MAPTensor) for x in inputs))
    assert type(found) is torch.Tensor
    assert torch.equal(found, case.new()(*inputs))


@cases(lambda case: case.smooth)
def test_gradients(case):
    encoder = case.new().double()
    x, *mask = case.inputs(2, dtype=torch.float64)
    with torch.inference_mode():
        encoder(x, *mask)
    x.requires_grad_()
    assert torch.autograd.gradcheck(encoder, (x, *mask), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(encoder, (x, *mask), fast_mode=True)


@every
def test_transforms(case):
    encoder, (x, *mask) = case.new(), case.inputs(9)
    assert_close(func.vmap(encoder)(x, *mask), encoder(x, *mask))

    def loss(*inputs):
        return encoder(*inputs).sin().sum()

    expected = torch.autograd.grad(loss(x.requires_grad_(), *mask), x)[0]
    assert_close(func.vmap(func.grad(loss))(x.detach(), *mask), expected, atol=1e-4, rtol=1e-4)


@every
def test_compile(case):
    encoder = case.new()
    torch.compiler.reset()
    compiled = torch.compile(encoder, fullgraph=True, dynamic=True, backend="aot_eager")
    for batch in (5, 11):
        x, *mask = case.inputs(batch)
        both = [each(x.requires_grad_(), *mask) for each in (compiled, encoder)]
        assert_close(*both)
        assert_close(*(torch.autograd.grad(each.sin().sum(), x)[0] for each in both))


@every
def test_export(case):
    # An exported graph grows with the square of the block. The layers' tests export octonions.
    encoder, example, file = case.make(vsa.ComplexBind(DIM), seed=0), case.inputs(3), io.BytesIO()
    batch = [{0: torch.export.Dim.DYNAMIC}] * len(example)
    torch.export.save(torch.export.export(encoder, example, dynamic_shapes=batch), file)
    file.seek(0)
    inputs = case.inputs(11)
    assert_close(torch.export.load(file).module()(*inputs), encoder(*inputs))


@every
def test_bad_input(case):
    with pytest.raises(TypeError, match="must be a torch.Tensor"):
        case.new()("red")
    with pytest.raises(TypeError, match="seed must be an integer"):
        case.new(seed=None)


@masked
@pytest.mark.parametrize("filler", [float("nan"), float("inf"), 1e30])
def test_masked_slots_may_hold_anything(case, filler):
    encoder, (x, mask) = case.new(), case.inputs(6)
    padded = x.masked_fill(~mask[..., None], filler)
    expected = encoder(x * mask[..., None])
    assert_close(encoder(padded, mask), expected)
    assert_close(encoder(padded, mask=mask.long()), expected)
    both = [each.requires_grad_() for each in (x, padded)]
    gradients = [torch.autograd.grad(encoder(each, mask).square().sum(), each)[0] for each in both]
    assert_close(*gradients)
    assert not gradients[1][~mask].any()


@masked
def test_nan_that_is_not_masked_shows(case):
    x, mask = case.inputs(2)
    x[0, 1] = float("nan")
    assert case.new()(x, torch.ones_like(mask)).isnan().all(-1).tolist() == [True, False]


@masked
def test_bad_masks(case):
    encoder, (x, mask) = case.new(), case.inputs(6)
    with pytest.raises(TypeError, match=r"mask\.bool\(\)"):
        encoder(x, mask.float())
    with pytest.raises(ValueError, match="one entry for each slot"):
        encoder(x, mask[:, :1])
    with pytest.raises(ValueError, match="do not broadcast"):
        encoder(x, mask[:2])


@masked
@pytest.mark.parametrize("rows", [1, 3, 20])
@pytest.mark.parametrize(("batch", "masks"), [((2, 5), (2, 5)), ((), (3,)), ((3, 1), (4,))])
def test_pieces_add_up(case, rows, batch, masks, monkeypatch):
    encoder, x, mask = case.new(), case.inputs(*batch)[0], case.inputs(*masks)[1]

    def results():
        c = encoder(x.requires_grad_(), mask)
        return c, torch.autograd.grad(c.square().sum(), x), encoder(x.detach(), mask), encoder(x)

    expected = results()
    monkeypatch.setattr(_chunks, "CACHED", rows * DIM)
    assert_close(results(), expected, atol=1e-4, rtol=1e-4)


class Largest(torch.overrides.TorchFunctionMode):
    """Notes the most numbers in any tensor that is not a view of ``known``."""

    def __init__(self, known):
        self.known, self.numbers = known.untyped_storage().data_ptr(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.untyped_storage().data_ptr() != self.known:
            self.numbers = max(self.numbers, result.numel())
        return result


@masked
@pytest.mark.parametrize("family", [vsa.OctonionBind, vsa.HRRBind])
def test_no_temporary_is_as_large_as_the_input(case, family, monkeypatch):
    monkeypatch.setattr(_chunks, "CACHED", 2**12)
    encoder, (x, mask) = case.make(family(64), seed=0), case.inputs(200, dim=64)
    with Largest(x) as largest:
        c = encoder(x, mask)
        encoder(x)
    assert largest.numbers == c.numel()
