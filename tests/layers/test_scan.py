"""`scan` on every layer, against a loop of contractions with its dense tensors."""

import pytest
import torch
from reference import BILINEAR, LAYERS, Product, naive_scan
from torch import func, nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_vsa as vsa

SIZES = {name: LAYERS[name]()._abc_dims for name in LAYERS}
EQUAL = [name for name in BILINEAR if len(set(SIZES[name])) == 1]
NAMES = "a", "b", "left", "gates", "initial"


def draw(dim, steps=4, dtype=torch.float64):
    shapes = (2, steps, dim), (steps, dim), (2, 1, dim), (steps, 1), (3, 1, dim)
    tensors = (torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes)
    return dict(zip(NAMES, tensors, strict=True))


def positional(layer):
    return lambda *inputs: layer.scan(**dict(zip(NAMES, inputs, strict=True)))


@pytest.mark.parametrize("name", EQUAL)
@pytest.mark.parametrize("optional", [(), ("gates",), ("left",), NAMES[2:]])
def test_states_and_gradients_follow_the_formula(name, optional):
    layer = LAYERS[name]().double()
    inputs = {key: x for key, x in draw(layer.dim).items() if key in ("a", "b", *optional)}
    found, expected = layer.scan(**inputs), naive_scan(layer, **inputs)
    assert_close(found, expected)
    grad, leaves = torch.randn_like(found), [*inputs.values(), *layer.parameters()]
    assert_close(
        *(torch.autograd.grad(h, leaves, grad, materialize_grads=True) for h in (found, expected))
    )


def test_a_layer_that_is_not_bilinear_uses_its_own_products():
    layer, (a, b) = vsa.SumBind(5), torch.randn(2, 2, 5)
    first = layer(torch.zeros(5), b[0]) + a[0]
    assert_close(layer.scan(a, b), torch.stack([first, layer(first, b[1]) + a[1]]))


def test_a_subclass_that_changes_a_product_gets_no_kernel():
    class Doubled(vsa.OctonionBind):
        def bind(self, a, b):
            return 2 * super().bind(a, b)

    a, b = torch.randn(2, 5, 8)
    assert_close(Doubled(8).scan(a, b), vsa.OctonionBind(8).scan(a, 2 * b))


@pytest.mark.parametrize("name", ["octonion-mixed", "hrr", "learnable-tied-QR"])
def test_a_sequence_in_pieces_gives_the_same_as_the_whole(name, kernel):
    layer = LAYERS[name]().double()
    x, initial, pieces = torch.randn(4, 2, 40, layer.dim, dtype=torch.float64), None, []
    for a, b, left, gates in x.split([1, 22, 17], -2):
        pieces.append(layer.scan(a, b, left=left, gates=gates.sigmoid(), initial=initial))
        initial = pieces[-1][..., -1, :]
    assert_close(torch.cat(pieces, -2), layer.scan(*x[:2], left=x[2], gates=x[3].sigmoid()))


def test_unitary_keys_keep_the_length_for_100_000_steps(kernel):
    layer, initial = vsa.OctonionBind(15), torch.randn(15, requires_grad=True)
    b, left = layer.unitary(torch.randn(2, 100_000, 15))
    h = layer.scan(torch.zeros(1, 15), b, left=left, initial=initial)
    assert_close(h.norm(dim=-1), initial.norm().expand(100_000), rtol=1e-2, atol=0)
    h[-1].square().sum().backward()
    assert_close(initial.grad, 2 * initial.detach(), rtol=0, atol=0.15)


@pytest.mark.parametrize("name", ["octonion", "hrr"])
def test_the_work_is_linear_in_the_steps(name, kernel):
    class Counting(TorchDispatchMode):
        elements = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.elements += result.numel() if torch.is_tensor(result) else 0
            return result

    layer, counts = LAYERS[name](), []
    for steps in (20, 80):
        inputs = draw(layer.dim, steps)
        with Counting() as counting:
            layer.scan(**inputs).sum().backward()
        counts.append(counting.elements)
    assert counts[1] < 4.3 * counts[0]


@pytest.mark.parametrize("name", ["octonion-mixed", "hrr"])
def test_a_zero_key_or_gate_forgets_everything(name, kernel):
    layer = LAYERS[name]()
    a, b = torch.randn(2, 20, layer.dim)
    b[7], gates = 0, (torch.arange(20) != 12).unsqueeze(-1)
    h = layer.scan(a, b.requires_grad_(), gates=gates)
    assert_close(h[[7, 12]], a[[7, 12]])
    (gradient,) = torch.autograd.grad(h[11].sum(), b)
    assert gradient.abs().sum(-1).nonzero().flatten().tolist() == [7, 8, 9, 10, 11]


@pytest.mark.parametrize("name", ["octonion", "hrr"])
@pytest.mark.parametrize("lead", [(0,), (2, 0), (0, 3)])
def test_empty_sequences_and_batches(name, lead):
    layer = LAYERS[name]()
    a, initial = torch.ones(*lead, layer.dim), torch.ones(layer.dim, requires_grad=True)
    h = layer.scan(a, a, initial=initial)
    assert h.shape == a.shape
    assert not torch.autograd.grad(h.sum(), initial)[0].any()


def test_a_nan_reaches_only_the_later_steps_of_its_block(kernel):
    a, b = torch.randn(2, 2, 30, 8)
    b[1, 13, 5] = torch.nan
    expected = torch.zeros(2, 30, 8, dtype=torch.bool)
    expected[1, 13:, 4:] = True
    assert torch.equal(vsa.QuaternionBind(8).scan(a, b).isnan(), expected)


def test_growing_keys_leave_a_zero_state_at_zero(kernel):
    a = (torch.arange(400) == 399).float().unsqueeze(-1)
    assert torch.equal(vsa.HadamardBind(1).scan(a, torch.tensor([1000.0])), a)


class Weighted(Product):
    def __init__(self):
        super().__init__(1)
        self.weight = nn.Parameter(torch.ones(1, 1))

    def bind(self, a, b):
        return (a * b) @ self.weight


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    "layer", [vsa.HadamardBind(1), vsa.QuadraticBind(torch.ones(1, 1, 1)), Weighted()]
)
def test_the_state_is_accumulated_in_float32(dtype, layer):
    a = torch.ones(12, 1, dtype=dtype)
    a[0], a[-1], layer = 4096, -4096, layer.to(dtype)
    with torch.autocast("cpu"):
        h = layer.scan(a, torch.ones_like(a))
    assert (h.dtype, h[-1].item()) == (dtype, 10)
    for parameter in layer.parameters():
        assert torch.autograd.grad(h[1], parameter)[0].item() == 4096
    state = torch.zeros(1)
    for piece in a.split(1):
        state = layer.scan(piece, torch.ones_like(piece), initial=state)[-1]
    assert (state.dtype, state.item()) == (torch.float32, 10)


@pytest.mark.parametrize("optional", [(), ("left",), ("left", "gates")])
def test_higher_derivatives(optional, kernel):
    layer, names = vsa.QuaternionBind(6), ("a", "b", "initial", *optional)
    inputs = [draw(6, 3)[name] for name in names]

    def scan(*inputs):
        return layer.scan(**dict(zip(names, inputs, strict=True)))

    checks = {"check_forward_ad": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(scan, inputs, fast_mode=True, **checks)
    assert torch.autograd.gradgradcheck(scan, inputs, fast_mode=True, check_batched_grad=True)


def test_transforms():
    layer, inputs = vsa.OctonionBind(12), tuple(draw(12).values())
    scan, grads = positional(layer), torch.randn(2, 3, 2, 4, 12, dtype=torch.float64)
    h, pull = func.vjp(scan, *inputs)
    expected, h = func.vmap(pull)(grads), scan(*inputs)
    assert_close(
        func.vmap(lambda grad: torch.autograd.grad(h, inputs, grad, retain_graph=True))(grads),
        expected,
    )
    assert_close(func.vmap(scan, (None,) * 4 + (0,))(*inputs), h)


class Host(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = vsa.ComplexBind(5)

    def forward(self, a, b, left, gates, initial):
        return self.layer.scan(a, b, left=left, gates=gates, initial=initial)


def test_it_compiles_as_one_operator_for_all_lengths(kernel):
    from torch._dynamo.backends.common import aot_autograd

    graphs = []
    backend = aot_autograd(fw_compiler=lambda graph, _: graphs.append(graph) or graph)
    torch.compiler.reset()
    compiled = torch.compile(Host(), backend=backend, dynamic=True, fullgraph=True)
    for steps in (7, 11):
        inputs = tuple(draw(5, steps).values())
        found, expected = compiled(*inputs), Host()(*inputs)
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(h.square().sum(), inputs) for h in (found, expected)))
    forward, _ = graphs
    ours = [str(node.target) for node in forward.graph.nodes if "torch_vsa" in str(node.target)]
    assert ours == ["torch_vsa.scan.default"]


def test_an_export_is_plain_operations_and_refuses_another_length():
    example, inputs, longer = (tuple(draw(5, steps).values()) for steps in (4, 4, 6))
    program = torch.export.export(Host(), example)
    assert not any("torch_vsa" in str(node.target) for node in program.graph.nodes)
    assert_close(program.module()(*inputs), Host()(*inputs))
    with pytest.raises((AssertionError, RuntimeError)):
        program.module()(*longer)
    assert_close(torch.fx.symbolic_trace(Host())(*longer), Host()(*longer))


@pytest.mark.filterwarnings("ignore")
def test_a_trace_refuses_another_length():
    example, inputs, longer = (tuple(draw(5, steps).values()) for steps in (4, 4, 6))
    traced = torch.jit.trace(Host(), example, check_trace=False)
    assert_close(traced(*inputs), Host()(*inputs))
    with pytest.raises(RuntimeError):
        traced(*longer)


def test_fx_traces_a_call_with_constant_keys():
    class Fading(Host):
        def forward(self, gates):
            return self.layer.scan(torch.ones(3, 5), torch.ones(5), gates=gates)

    gates = torch.rand(3, 1)
    assert_close(torch.fx.symbolic_trace(Fading())(gates), Fading()(gates))


def test_the_meta_device():
    a = torch.empty(2, 9, 16, device="meta")
    assert vsa.OctonionBind(16).scan(a, a, left=a).shape == a.shape


@pytest.mark.parametrize("name", [name for name in LAYERS if len(set(SIZES[name])) > 1])
def test_unequal_sizes_are_refused(name):
    layer = LAYERS[name]()
    with pytest.raises(ValueError, match=r"scan .* needs \w+_dim == dim"):
        layer.scan(torch.ones(2, layer.dim), torch.ones(2, layer.key_dim))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": torch.ones(8), "b": torch.ones(8)}, "a must have shape .*steps"),
        ({"b": torch.ones(2, 4, 8)}, "a, .* and b, .* do not broadcast"),
        ({"left": torch.ones(2, 3, 4)}, "left must have shape"),
        ({"gates": torch.ones(2, 3)}, r"gates.unsqueeze\(-1\)"),
        ({"gates": 0.5}, "gates must be a torch.Tensor"),
        ({"initial": torch.ones(3, 8)}, "initial.* do not broadcast"),
        ({"initial": torch.ones(8, device="meta")}, "initial.* is on meta"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vsa.OctonionBind(8).scan(**{"a": torch.ones(2, 3, 8), "b": torch.ones(3, 8)} | changes)
