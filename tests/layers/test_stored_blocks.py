"""Layers with stored blocks: the kernel inside torch's tools, tied tensors and frozen copies."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled
from torch_vsa.kernels._saving import without_copying
from torch_vsa.kernels._stored_portable import TENSOR, A, C

needs_extension = pytest.mark.skipif(_compiled.native is None, reason="not built")
EDGES = torch.tensor([[0, 1, 2, 2, -1], [2, 2, 0, 1, 0]]), torch.tensor([0, 1, 1, 0, 2])


def trained(dim=7, bound_dim=14, block=4, **options):
    layer = vsa.LearnableQuadraticBind(dim, bound_dim, block=block, **options)
    for parameter in layer.parameters():
        nn.init.normal_(parameter)
    return layer


class Uses(nn.Module):
    """Calls every product, with the broadcasts that give each its own route through the kernel."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, a, b):
        layer = self.layer
        c, each = layer.bundle(a, b).unsqueeze(-2), layer(a, b)
        results = layer.unbind_a(c, b), layer.unbind_b(each, a[..., :1, :])
        return torch.cat([*results, layer.aggregate(a, b, *EDGES, weights=b[..., 0, :5])], -1)


def on_both_paths(function):
    found = function()
    _compiled.select("portable")
    assert_close(found, function())


def as_function(model):
    names = [name for name, _ in model.named_parameters()]
    return lambda a, b, *own: torch.func.functional_call(
        model, dict(zip(names, own, strict=True)), (a, b)
    )


@needs_extension
@pytest.mark.parametrize("make", [trained, lambda: trained().frozen()])
def test_every_product_and_gradient_runs_on_the_kernel(make, monkeypatch):
    calls, stored = [], _compiled.native.stored
    monkeypatch.setattr(_compiled.native, "stored", lambda *x: calls.append(x) or stored(*x))
    model, (a, b) = Uses(make()), torch.randn(2, 3, 7, requires_grad=True)
    out = model(a, b)
    assert len(calls) == 5
    out.sum().backward()
    assert len(calls) == 5 + 11 + 5 * bool(list(model.parameters()))


def test_backward_saves_no_outer_products():
    layer, (a, b) = trained(64, 64, 8), torch.randn(2, 100, 64, requires_grad=True)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        layer(a, b)
    if vsa.kernels.info().compiled:
        assert [x.data_ptr() for x in saved] == [x.data_ptr() for x in (a, b, layer.P)]


def test_first_and_second_derivatives():
    model = Uses(trained(5, 10, 2, tied="QR", dtype=torch.float64))
    inputs = [
        x.requires_grad_() for x in (torch.randn(2, 3, 5).double(), torch.randn(3, 5).double())
    ]
    options = {"fast_mode": True, "check_batched_grad": True}
    arguments = as_function(model), [*inputs, *model.parameters()]
    assert torch.autograd.gradcheck(*arguments, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(*arguments, check_fwd_over_rev=True, **options)


@needs_extension
@pytest.mark.parametrize("in_dims", [(0, 0, None), (1, None, None), (None, None, 0), (0, 0, 0)])
def test_vmap_over_inputs_ensembles_and_gradients(in_dims):
    model, (a, b) = Uses(trained(tied=True, dtype=torch.float64)), torch.randn(2, 3, 7).double()
    inputs = [
        x.detach() if axis is None else torch.stack([x.detach(), torch.randn_like(x)], axis)
        for x, axis in zip((a, b, model.layer.P), in_dims, strict=True)
    ]
    function = as_function(model)
    gradients = torch.func.grad(lambda *x: function(*x).square().sum(), argnums=(0, 1, 2))
    on_both_paths(lambda: [torch.vmap(each, in_dims)(*inputs) for each in (function, gradients)])


@needs_extension
@pytest.mark.parametrize(
    "transform", [torch.vmap, lambda f: lambda x: torch.func.jvp(f, (x[0],), (x[1],))]
)
def test_a_transform_of_the_backward_pass_alone(transform):
    model, grads = Uses(trained(dtype=torch.float64)), torch.randn(2, 2, 3, 28).double()
    inputs = [torch.randn(shape).double().requires_grad_() for shape in ((2, 3, 7), (3, 7))]

    def gradients():
        out, leaves = model(*inputs), [*inputs, *model.parameters()]
        return transform(lambda grad: torch.autograd.grad(out, leaves, grad, retain_graph=True))(
            grads
        )

    on_both_paths(gradients)


@needs_extension
def test_one_compiled_graph_trains_at_every_size():
    model, graphs = Uses(trained()), []

    def keep(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(model, backend=keep, fullgraph=True, dynamic=True)
    for batch in 6, 9:
        a, b = (torch.randn(batch, 3, 7, requires_grad=True) for _ in "ab")
        leaves = [a, b, *model.parameters()]
        assert_close(*(torch.autograd.grad(each(a, b).sum(), leaves) for each in (compiled, model)))
    assert len(graphs) == 1
    assert "stored_product" in graphs[0].code


@needs_extension
@pytest.mark.parametrize("wanted", [A, C, TENSOR])
def test_opcheck(wanted):
    shapes = (2, 3, 7), (3, 5), (2, 1, 8), (2, 4, 3, 4)
    tensors = [
        torch.randn(x, requires_grad=True) if n != wanted else None for n, x in enumerate(shapes)
    ]
    arguments = *tensors, None, None, None, None, wanted, shapes[wanted], 2
    results = torch.library.opcheck(torch.ops.torch_vsa.stored_product.default, arguments)
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("rows", [3, 70])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_autocast_gives_the_dtype_of_a_matrix_product(rows, dtype, kernel):
    model, (a, b) = Uses(trained(dtype=dtype)), torch.randn(2, rows, 7, dtype=dtype)
    with torch.autocast("cpu", torch.bfloat16):
        layer, expected = model.layer, (a @ b.T).dtype
        results = (
            layer(a, b),
            layer.bundle(a, b),
            layer.unbind_a(layer(a, b), b),
            layer.aggregate(a, b, *EDGES),
            layer.aggregate(a, b, *EDGES, weights=a[0, :5] > 0),
            layer.aggregate(a, b, *EDGES, weights=a[0, :5]),
        )
    assert [x.dtype for x in results] == [expected] * 5 + [dtype]


def test_gradients_of_an_ensemble_under_autocast():
    model, (a, b) = Uses(trained(tied=True)), torch.randn(2, 3, 7)
    tensors = torch.randn(2, *model.layer.P.shape)

    def gradients(enabled):
        loss = torch.autocast("cpu", enabled=enabled)(lambda P: as_function(model)(a, b, P).sum())
        return torch.vmap(torch.func.grad(loss))(tensors)

    assert (gradients(True) - gradients(False)).norm() < 0.02 * gradients(False).norm()


@needs_extension
@pytest.mark.parametrize("make", [lambda: trained(8, 8, tied=True), lambda: vsa.OctonionBind(8)])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_saved_tensors_may_come_back_in_another_dtype(make, dtype):
    layer, (a, b) = make(), torch.randint(-3, 4, (2, 3, 8)).float().requires_grad_()

    def gradients():
        out = layer.aggregate(a, b, *EDGES, weights=b[0, :5]) + layer(a, b)
        return torch.autograd.grad(out.sum(), [a, b, *layer.parameters()])

    def pack(x):
        return x.to(dtype) if x.is_floating_point() and not isinstance(x, nn.Parameter) else x

    expected = gradients()
    with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
        assert_close(gradients(), expected, rtol=0.02, atol=0.1)


@needs_extension
@pytest.mark.parametrize(("dim", "key_learns"), [(8, False), (7, True)])
def test_a_residual_may_be_added_in_place(dim, key_learns):
    layer, start = trained(dim, dim, tied=True), torch.randn(3, dim, requires_grad=True)
    key = torch.randn(3, dim, requires_grad=key_learns)
    with torch.inference_mode():
        features = torch.randn(3, dim)

    def gradients():
        h = start * 1
        h += layer(h, key) + layer(features, features)
        return torch.autograd.grad(h.square().sum(), [start, layer.P])

    on_both_paths(gradients)


@needs_extension
@pytest.mark.parametrize("learns", [True, False])
def test_a_memory_and_its_queries_may_be_updated_in_place(learns):
    layer = trained(8, 16, dtype=torch.float64).requires_grad_(learns)
    start = [torch.randn(5, *shape, requires_grad=True) for shape in ((1, 16), (3, 8), (3, 8))]

    def gradients():
        memory, values, keys = (x.double() for x in start)
        keys += layer.unbind_a(memory, keys)
        memory += layer.bundle(values, keys).unsqueeze(-2)
        values += layer.unbind_b(memory, values)
        return torch.autograd.grad(values.sum(), start)

    on_both_paths(gradients)


@needs_extension
def test_only_the_targets_of_a_loss_are_saved_without_a_copy():
    layer, (a, b), saved = trained(8, 8), torch.randn(2, 5, 3, 8), set()

    def pack(x):
        saved.add(x.data_ptr())
        return x

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
        without_copying(lambda target: layer.bundle(target, b), a)
        assert a.data_ptr() in saved
        assert b.data_ptr() not in saved
        saved.clear()
        layer.bundle(a, b)
        assert a.data_ptr() not in saved


@pytest.mark.parametrize(("rows", "keys"), [((3, 50), (3, 50)), ((3, 50), (50,)), ((3, 1), (50,))])
@pytest.mark.parametrize("learns", [True, False])
def test_the_portable_path_in_chunks_matches_dense_tensors(rows, keys, learns, monkeypatch):
    _compiled.select("portable")
    monkeypatch.setattr("torch_vsa._utils._chunks.CACHED", 1)
    layer, b = trained(dtype=torch.float64).requires_grad_(learns), torch.randn(*keys, 7).double()
    dense = vsa.QuadraticBind(*layer.tensors())
    a, c = (torch.randn(*rows, width).double() for width in (7, 14))
    assert_close(*([x(a, b), x.unbind_a(c, b), x.unbind_b(c, b)] for x in (layer, dense)))


@pytest.mark.parametrize("block", [None, 4])
def test_tied_QR_is_one_parameter_that_both_unbindings_train(block):
    layer = copy.deepcopy(trained(8, 8, block, tied="QR")).double()
    assert list(layer.state_dict()) == ["P", "Q"]
    assert layer.R is layer.Q is not layer.P
    a, b = torch.randn(2, 8).double()
    layer.unbind_b(layer(a, b), a).sum().backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())
    prune.l1_unstructured(layer, "Q", 0.5)
    assert torch.equal(layer.R, layer.Q_orig * layer.Q_mask)


def test_only_a_layer_with_Q_equal_to_R_can_start_a_tied_QR_copy():
    P, Q = torch.randn(2, 4, 4, 4)
    start = vsa.LearnableQuadraticBind.from_binding(vsa.QuadraticBind(P, Q, Q), tied="QR")
    assert_close(start.tensors(), (P, Q, Q))
    with pytest.raises(ValueError, match="with Q = R. Leave out tied"):
        vsa.LearnableQuadraticBind.from_binding(vsa.QuadraticBind(P, Q), tied="QR")


class Doubled(nn.Module):
    def forward(self, x):
        return 2 * x


@pytest.mark.parametrize("tied", [False, True, "QR"])
@pytest.mark.parametrize("block", [None, 4])
@pytest.mark.parametrize("change", ["none", "prune", "parametrize"])
def test_a_frozen_copy_keeps_its_products(tied, block, change, tmp_path):
    layer, (a, b) = trained(block=block, tied=tied).double(), torch.randn(2, 3, 7).double()
    if change == "prune":
        prune.l1_unstructured(layer, "P", 0.5)
        layer.P_orig.detach().mul_(3)  # As an optimiser would, which leaves layer.P stale.
    elif change == "parametrize":
        parametrize.register_parametrization(layer, "P", Doubled())
    frozen = layer.frozen()
    expected = Uses(layer)(a, b).detach()
    for module in (layer, *frozen.modules()):
        getattr(module, "reset_parameters", lambda: None)()
    assert (type(frozen), frozen.block, list(frozen.parameters())) == (vsa.QuadraticBind, block, [])
    vsa.save(frozen, tmp_path / "frozen.pt")
    for each in (frozen, frozen.frozen(), vsa.load(tmp_path / "frozen.pt")):
        assert_close(Uses(each)(a, b), expected)


def test_a_frozen_copy_would_lose_an_override():
    class Negated(vsa.LearnableQuadraticBind):
        def bind(self, a, b):
            return -super().bind(a, b)

    with pytest.raises(TypeError, match="Negated overrides a product"):
        Negated(4).frozen()


def test_block_tensors_refuse_another_dim():
    P = torch.ones(2, 4, 4, 4)
    for arguments, message in [
        ({"P": P, "dim": 4}, "dim must be from 5 to 8"),
        ({"P": P[0], "dim": 3}, "dim must be 4"),
        ({"P": P[..., :2], "dim": 7}, "dim must be a multiple of 2"),
        ({"P": P[None]}, "first axis for blocks"),
        ({"P": P, "Q": P[0]}, "Q must have P's shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            vsa.QuadraticBind(**arguments)
    with pytest.raises(RuntimeError, match="last_block"):
        vsa.QuadraticBind(P, dim=7).load_state_dict(vsa.QuadraticBind(P, dim=6).state_dict())
