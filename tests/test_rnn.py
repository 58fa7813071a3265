"""BindingRNN, against its formula. The shared suites run on it through stack_cases.py."""

import io

import pytest
import torch
from conftest import ROOT
from reference import LAYERS
from safetensors.torch import load_file
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.testing import assert_close

import torch_vsa as vsa

FAMILIES = ["octonion", "octonion-mixed", "complex", "hrr", "vtb", "sum", "sedenion", "users"]
FAMILIES += ["learnable-tied", "learnable-tied-QR"]


def make(name="octonion-mixed", **options):
    return vsa.BindingRNN(3, LAYERS[name](), gate_biases=(-1, 4), **options).double()


def inputs(*lead):
    return torch.randn(*lead, 3, dtype=torch.float64)


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_it_follows_its_formula(turns):
    rnn, x = vsa.BindingRNN(3, layer := vsa.QuaternionBind(16), turns=turns).double(), inputs(5)
    h, expected = rnn.initial, []
    for step in x:
        keys, own, gates, value = rnn.projection(step).split([16 * turns, 8 * turns, 4, 16])
        for key, left in zip(keys.view(turns, 16), own.view(turns, 8), strict=True):
            key, left = (
                2 * nn.functional.normalize(each.view(4, 4)).flatten()
                for each in (key, torch.cat([left, key[8:]]))
            )
            h = layer.unbind_b(layer.bind(h, key), left)
        gates = (1.1 * (gates + rnn.gate_bias).sigmoid()).clamp(max=1).repeat_interleave(4)
        expected.append(h := gates * h + (1 - gates) * value)
    (output, state), expected = rnn(x), torch.stack(expected)
    assert_close((output, state), (expected, h))
    assert_close(*(torch.autograd.grad(y.sum(), rnn.parameters()) for y in (output, expected)))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_sequence_in_pieces_gives_the_same_as_the_whole(name):
    rnn, x, state, pieces = make(name), inputs(2, 3, 9), None, []
    for piece in x.split([0, 1, 5, 0, 3], -2):
        output, state = rnn(piece, state)
        pieces.append(output)
    assert_close((torch.cat(pieces, -2), state), rnn(x))
    assert output.is_contiguous()


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.bool, torch.long])
def test_masked_steps_are_skipped_wherever_they_are(name, dtype):
    rnn, x = make(name), inputs(4, 5)
    mask = torch.tensor([[1, 1, 1, 0, 0], [0, 0, 1, 1, 1], [1, 0, 1, 0, 1], [0] * 5]).bool()
    x[~mask], first = torch.nan, torch.randn(4, rnn.dim, dtype=torch.float64)
    output, state = rnn(x, first, mask.to(dtype))
    alone = [rnn(row[kept], start) for row, kept, start in zip(x, mask, first, strict=True)]
    outputs, states = zip(*alone, strict=True)
    assert_close((output[mask], state), (torch.cat(outputs), torch.stack(states)))
    assert not output[~mask].any()
    found, expected = output.sum() + state.sum(), sum(y.sum() for y in (*outputs, *states))
    assert_close(*(torch.autograd.grad(y, rnn.projection.weight) for y in (found, expected)))


def test_long_padding_cannot_overflow():
    rnn = vsa.BindingRNN(3, vsa.QuadraticBind(torch.randn(8, 8, 8)), gate_biases=(9, 9))
    rnn(torch.randn(100, 3), mask=torch.arange(100) < 2)[1].sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in rnn.parameters())


@pytest.mark.parametrize("name", ["octonion", "octonion-mixed", "complex", "hrr", "vtb"])
def test_open_gates_keep_the_length_of_the_state(name):
    rnn = vsa.BindingRNN(3, LAYERS[name](), gate_biases=(9, 9))
    output, _ = rnn(torch.randn(200, 3))
    assert_close(output.norm(dim=-1), rnn.initial.norm().expand(200), rtol=1e-3, atol=0)


def test_the_order_of_the_inputs_matters_only_if_the_binding_does_not_commute():
    x = inputs(6)
    for family, commutes in [(vsa.ComplexBind, True), (vsa.OctonionBind, False)]:
        rnn = vsa.BindingRNN(3, family(16), gate_biases=(9, 9)).double()
        assert torch.allclose(rnn(x)[1], rnn(x.flip(0))[1]) == commutes


@pytest.mark.parametrize("autocast", [False, True])
def test_in_16_bits_the_state_stays_in_float32(autocast):
    dtype = torch.float32 if autocast else torch.bfloat16
    rnn = vsa.BindingRNN(3, vsa.OctonionBind(16), gate_biases=(9, 9), dtype=dtype)
    x = torch.randn(2000, 3, dtype=dtype)
    with torch.autocast("cpu", enabled=autocast):
        output, state = rnn(x)
        assert_close(rnn(x[900:], rnn(x[:900])[1])[1], state)
    assert (output.dtype, state.dtype) == (dtype, torch.float32)
    assert_close(state.norm(), rnn.initial.float().norm(), rtol=1e-3, atol=0)


def test_the_state_shares_no_memory():
    rnn = make(turns=1)
    for x in (inputs(4), inputs(0)):
        with torch.no_grad():
            output, state = rnn(x)
            before = output.clone(), rnn.initial.clone()
            state.zero_()
        assert_close((output, rnn.initial), before)


def test_the_output_may_be_changed_in_place():
    rnn, x = make(turns=1), inputs(4)
    outputs = rnn(x)[0].relu_(), rnn(x)[0].relu()
    assert_close(*(torch.autograd.grad(y.sum(), rnn.parameters()) for y in outputs))


def test_a_reset_spreads_the_gates_and_leaves_other_parameters_alone():
    rnn = vsa.BindingRNN(3, vsa.OctonionBind(32))
    rnn.scale = nn.Parameter(torch.ones(3))
    nn.init.zeros_(rnn.gate_bias)
    rnn.reset_parameters()
    assert (rnn.gate_bias.tolist(), rnn.scale.tolist()) == ([0, 8, 4, 12], [1, 1, 1])
    assert vsa.BindingRNN(3, vsa.OctonionBind(8)).gate_bias.tolist() == [12]


class Host(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn = vsa.BindingRNN(3, vsa.ComplexBind(4), turns=1)

    def forward(self, x, mask):
        output, state = self.rnn(x, mask=mask)
        return output, state


def padded(batch, steps):
    return torch.randn(batch, steps, 3), torch.rand(batch, steps) < 0.7


def test_it_compiles_into_one_graph():
    host = Host().double()
    torch.compiler.reset()
    compiled = torch.compile(host, backend="aot_eager", fullgraph=True, dynamic=True)
    for x, mask in (padded(2, 5), padded(6, 9)):
        results = [model(x.double(), mask) for model in (compiled, host)]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(y.sum(), host.parameters()) for y, _ in results))


@pytest.mark.filterwarnings("ignore")
def test_exports_take_other_batches_and_masks():
    onnxruntime, host, file = pytest.importorskip("onnxruntime"), Host(), io.BytesIO()
    example, (x, mask), axes = padded(2, 4), padded(5, 4), {0: torch.export.Dim("batch")}
    program = torch.export.export(host, example, dynamic_shapes=(axes, axes))
    for model in (program.module(), torch.fx.symbolic_trace(host)):
        assert_close(model(x, mask), host(x, mask))
    axes = {"x": {0: "batch"}, "mask": {0: "batch"}}
    torch.onnx.export(host, example, file, dynamo=False, input_names=[*axes], dynamic_axes=axes)
    session = onnxruntime.InferenceSession(file.getvalue())
    found = session.run(None, {"x": x.numpy(), "mask": mask.numpy()})
    assert_close([torch.from_numpy(y) for y in found], host(x, mask))


def test_gradients_for_each_sample():
    host, (x, mask) = Host(), padded(3, 4)

    def loss(parameters, *sample):
        return torch.func.functional_call(host, parameters, sample)[0].square().sum()

    parameters = dict(host.named_parameters())
    found = torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, x, mask)
    expected = torch.autograd.grad(loss(parameters, x[1], mask[1]), host.parameters())
    assert_close([gradient[1] for gradient in found.values()], expected)


def test_stored_states_and_pickles_give_what_they_gave():
    folder = ROOT / "tests" / "fixtures" / "v3" / "rnn"
    call, loaded = load_file(folder / "call.safetensors"), vsa.BindingRNN(3, vsa.OctonionBind(20))
    loaded.load_state_dict(load_file(folder / "state.safetensors"))
    for rnn in (loaded, torch.load(folder / "BindingRNN.pt", weights_only=False)):
        assert_close(rnn(call["x"])[0], call["output"])


X = torch.ones(2, 5, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X.mT,), "features=3"),
        ((X[0, 0],), "steps"),
        ((X.long(),), "Embed tokens first"),
        ((X.numpy(),), "must be a torch.Tensor"),
        ((pack_sequence(list(X)),), "pad_packed_sequence"),
        ((X, torch.ones(1, 2, 8)), "no axis for layers"),
        ((X, (X[:, 0], X[:, 0])), "not a tuple"),
        ((X, torch.ones(3, 8)), r"state must have shape \(2, 8\)"),
        ((X, None, torch.ones(2, 5)), r"mask.bool\(\)"),
        ((X, None, torch.tensor([5, 3])), "From lengths"),
        ((X, None, torch.ones(5, 2, dtype=torch.bool)), r"mask must have shape \(2, 5\)"),
    ],
)
def test_wrong_inputs_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vsa.BindingRNN(3, vsa.OctonionBind(8))(*arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layer": 64}, "layer must be a Binding"),
        ({"layer": vsa.OctonionBind(16, 32)}, "bound_dim == dim"),
        ({"layer": vsa.HurwitzRadonBind(32)}, "key_dim == dim"),
        ({"turns": 0}, "turns"),
        ({"gate_biases": 3}, "two finite numbers"),
        ({"gate_biases": (0, float("inf"))}, "two finite numbers"),
    ],
)
def test_wrong_options_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vsa.BindingRNN(**{"features": 3, "layer": vsa.OctonionBind(8)} | changes)
