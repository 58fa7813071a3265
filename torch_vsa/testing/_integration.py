"""Checks that a layer works with the rest of torch. Each gets its own float64 copy."""

import copy
import io
import pickle

import torch
from torch import func

from ..layers._binding import Binding
from ._inputs import Host, assert_same, assert_true, random_input

# Older releases of torch cannot trace an FFT with a dynamic batch size.
_ANY_BATCH = torch.__version__ >= "2.7"


def gradients(layer: Binding) -> None:
    """First and second derivatives must match finite differences."""
    host = Host(layer)
    inputs = [tensor.requires_grad_() for tensor in host.inputs(2)]
    torch.autograd.gradcheck(host, inputs, fast_mode=True, check_forward_ad=True)
    grad = random_input(layer, *host(*inputs).shape).requires_grad_()
    torch.autograd.gradgradcheck(host, inputs, grad, fast_mode=True)


def transforms(layer: Binding) -> None:
    """vmap, grad, jacrev and jvp from torch.func must agree with plain autograd."""
    host = Host(layer, keys=True)
    a, b = host.inputs()
    assert_same(func.vmap(host)(a, b), host(a, b))
    assert_same(func.vmap(host, in_dims=(0, None))(a, b[0]), host(a, b[0]))

    def loss(a: torch.Tensor) -> torch.Tensor:
        return host(a, b).sin().sum()

    expected = torch.autograd.grad(loss(a.requires_grad_()), a)[0]
    assert_same(func.grad(loss)(a), expected)
    assert_same(func.vmap(func.grad(lambda a, b: host(a, b).sin().sum()))(a, b), expected)
    assert_same(func.jacrev(loss)(a), expected)
    step = random_input(layer, *a.shape)
    assert_same(func.jvp(loss, (a,), (step,))[1], (expected * step).sum(), 1e-7)


def inference(layer: Binding) -> None:
    """Inference mode must give the same values, and must not break later training."""
    host = Host(layer, keys=True)
    a, b = host.inputs()
    with torch.inference_mode():
        found = host(a, b)
    expected = host(a.requires_grad_(), b)
    expected.sum().backward()
    assert_same(found, expected)


def low_precision(layer: Binding) -> None:
    """bfloat16, float16 and autocast must give the float32 values, up to rounding."""
    host = Host(layer.float())
    a, b = host.inputs()
    for dtype in (torch.bfloat16, torch.float16):
        tolerance = 8 * torch.finfo(dtype).eps
        found = copy.deepcopy(host).to(dtype)(a.to(dtype), b.to(dtype))
        assert_same(found, host(a, b).to(dtype), tolerance)
        with torch.autocast(a.device.type, dtype):
            found = host(a, b.to(dtype))
        assert_same(found.float(), host(a, b), tolerance)


def meta(layer: Binding) -> None:
    """The meta device must give the right shapes."""
    host = Host(layer, keys=True)
    a, b = host.inputs()
    expected = host(a, b).shape
    found = host.to("meta")(a.to("meta"), b.to("meta"))
    assert_true(found.is_meta and found.shape == expected, f"Got {found}, not shape {expected}.")


def copies(layer: Binding) -> None:
    """A pickled layer, and one that loads its state dict, must give the same values."""
    host = Host(layer)
    a, b = host.inputs()
    if "<locals>" not in type(layer).__qualname__:  # A local class cannot be pickled.
        assert_same(pickle.loads(pickle.dumps(host))(a, b), host(a, b), 0)
    wiped = copy.deepcopy(host)
    for tensor in wiped.state_dict().values():
        tensor.zero_()
    wiped.load_state_dict(host.state_dict())
    assert_same(wiped(a, b), host(a, b), 0)


def compile(layer: Binding) -> None:
    """torch.compile must give the same values and gradients, in one graph, at any batch size."""
    host = Host(layer, keys=True)
    torch.compiler.reset()
    compiled = torch.compile(host, fullgraph=True, dynamic=_ANY_BATCH)
    for batch in (5, 7):
        inputs = [tensor.requires_grad_() for tensor in host.inputs(batch)]
        found, expected = compiled(*inputs), host(*inputs)
        assert_same(found, expected)
        both = [torch.autograd.grad(each.sin().sum(), inputs) for each in (found, expected)]
        assert_same(torch.cat(both[0], -1), torch.cat(both[1], -1))


def _exported(host: Host) -> torch.export.ExportedProgram:
    batch = {0: torch.export.Dim.DYNAMIC} if _ANY_BATCH else None
    return torch.export.export(host.eval(), host.inputs(), dynamic_shapes=(batch, batch))


def export(layer: Binding) -> None:
    """torch.export must give a program of torch's own operators, for any batch size."""
    host, file = Host(layer, keys=True), io.BytesIO()
    program = _exported(host)
    assert_true(
        "torch_vsa" not in program.graph_module.code, "The exported program still calls torch_vsa."
    )
    torch.export.save(program, file)
    file.seek(0)
    a, b = host.inputs(5 if _ANY_BATCH else 3)
    assert_same(torch.export.load(file).module()(a, b), host(a, b))


def onnx(layer: Binding) -> None:
    """onnxruntime must give the same values, for any batch size."""
    host = Host(layer.float().cpu())
    program = torch.onnx.export(_exported(host), dynamo=True, verbose=False)
    a, b = host.inputs(5 if _ANY_BATCH else 3)
    assert_same(program(a, b)[0], host(a, b), 1e-4)  # type: ignore[misc]


INTEGRATION = {
    check.__name__: check
    for check in (gradients, transforms, inference, low_precision, meta, copies)
}
SLOW = {check.__name__: check for check in (compile, export, onnx)}
