"""Checks a layer under tracers, tensor subclasses, global settings and reparametrisations."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.utils.prune
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from ..layers._binding import Binding
from ._inputs import (
    Host,
    assert_same,
    assert_true,
    has_small_tensors,
    key_methods,
    method_calls,
    random_input,
    random_pair,
)


def tracing(layer: Binding) -> None:
    """jit.trace, make_fx and fx.symbolic_trace must give graphs that work on other inputs."""
    host = Host(layer, keys=True)
    example, (a, b) = host.inputs(1), host.inputs(3)
    graphs: list[Callable[..., Any]] = [torch.fx.symbolic_trace(host)]
    if hasattr(torch.jit, "trace"):  # It is still widely used, but the newest torch lacks it.
        with warnings.catch_warnings(action="ignore"):
            graphs.append(torch.jit.trace(host, example, check_trace=False))
    for graph in graphs:
        with torch.jit.optimized_execution(False):
            for x, y in [(a, b), (a[:1], b), (a, b[:1])]:
                assert_same(graph(x, y), host(x, y))
    graph = make_fx(host, pre_dispatch=True)(*example)
    assert_same(graph(a[:1], b[:1]), host(a[:1], b[:1]))


class _Labelled(Tensor):
    """A subclass that only labels its data, as torchhd's tensors do with their algebra."""


class _LabelledOtherwise(Tensor):
    pass


def subclasses(layer: Binding) -> None:
    """Inputs of a simple Tensor subclass must give a plain Tensor, and must receive gradients."""
    host = Host(layer, keys=True)
    a, b = (tensor.requires_grad_() for tensor in host.inputs())
    found = host(a.as_subclass(_Labelled), b.as_subclass(_LabelledOtherwise))
    assert_true(type(found) is Tensor, f"A result is a {type(found).__name__}.")
    both = [torch.autograd.grad(each.sin().sum(), (a, b)) for each in (found, host(a, b))]
    assert_same(torch.cat(both[0], -1), torch.cat(both[1], -1))


def ambient(layer: Binding) -> None:
    """Results must ignore the default device. tensors, unitary and dual must ignore autocast."""
    host = Host(layer.float(), keys=True)
    a, b = host.inputs()
    exact: list[Callable[[], Tensor]] = [partial(method, b) for method in key_methods(layer)]
    if has_small_tensors(layer):
        exact.append(lambda: torch.stack(layer.tensors(device=b.device)))
    for call in [lambda: host(a, b), *exact]:
        with torch.device("meta"):
            found = call()
        assert_same(found, call(), 1e-5)
    for call in exact:
        with torch.autocast(b.device.type, torch.bfloat16):
            found = call()
        assert_same(found, call(), 1e-6)


def pruning(layer: Binding) -> None:
    """Each method must see the latest parameters under prune, weight_norm and parametrize."""
    rewriters: list[Callable[[nn.Module, str], Any]] = [
        partial(nn.utils.prune.l1_unstructured, amount=0.25),
        partial(nn.utils.weight_norm, dim=-1),
        partial(nn.utils.parametrizations.weight_norm, dim=-1),
    ]
    names = [name for name, tensor in layer.named_parameters(recurse=False) if tensor.requires_grad]
    for rewrite in rewriters if names else ():
        rewritten = copy.deepcopy(layer)
        _perturb_parameters(rewritten)  # weight_norm is undefined for parameters that are zero.
        with warnings.catch_warnings(action="ignore"):  # The older weight_norm is deprecated.
            for name in names:
                rewrite(rewritten, name)
        a, b = random_pair(layer, 3)
        for method, x, y in [*method_calls(rewritten), (rewritten.bundle, a, b)]:
            _perturb_parameters(rewritten)
            found = method(x.requires_grad_(), y)
            found.sum().backward()
            rewritten(a, b)  # Only forward runs the hooks that recompute the parameters.
            assert_same(found, method(x, y))


@torch.no_grad()
def _perturb_parameters(layer: Binding) -> None:
    for parameter in layer.parameters():
        if parameter.requires_grad:
            parameter.add_(random_input(layer, *parameter.shape), alpha=0.01)


OTHER_TOOLS = {check.__name__: check for check in (tracing, subclasses, ambient, pruning)}
