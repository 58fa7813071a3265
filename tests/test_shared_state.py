"""No call may alter a module or the global generator, even for a while: other threads use both."""

import sys
import threading
from contextlib import contextmanager

import pytest
import torch
from stack_cases import CASES, DIM, noise
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torch_vsa as vsa
from torch_vsa._utils import _chunks
from torch_vsa.training import BindingModule

EDGES = torch.tensor([[0, 1, 2, 2, 1], [1, 0, 1, 2, 1]]), torch.tensor([0, 1, 2, 0, 1])


@contextmanager
def beside_another_thread(module):
    """At each return of our code, where threads may switch, draws and looks at the module."""
    parts, seen, drawn = list(module.modules()), set(), []

    def members():
        return tuple(id(x) for m in parts for x in (*m._parameters.values(), *m._buffers.values()))

    def interrupt(frame, event, _):
        is_plain = not (torch._C._are_functorch_transforms_active() or torch.jit.is_tracing())
        if event == "return" and "torch_vsa" in frame.f_code.co_filename and is_plain:
            seen.add(members())
            if not torch._C._len_torch_dispatch_stack():  # A mode belongs to this thread alone.
                drawn.append(torch.empty((), dtype=torch.long, device="cpu").random_().item())

    twin = torch.Generator().set_state(torch.get_rng_state())
    before, state = members(), {key: x.clone() for key, x in module.state_dict().items()}
    sys.setprofile(interrupt)
    try:
        yield
    finally:
        sys.setprofile(None)
    assert seen == {before}
    assert_close(module.state_dict(), state, rtol=0, atol=0)
    assert drawn == torch.empty(len(drawn), dtype=torch.long).random_(generator=twin).tolist()
    assert torch.equal(torch.get_rng_state(), twin.get_state())


@pytest.mark.parametrize("name", CASES)
def test_every_module_forward_and_backward(name, monkeypatch):
    monkeypatch.setattr(_chunks, "rows_per_chunk", lambda *_: 2)
    module = CASES[name].make(0)
    inputs = [
        x.clone().requires_grad_() if torch.is_tensor(x) and x.is_floating_point() else x
        for x in CASES[name].inputs
    ]
    with beside_another_thread(module):
        results = tree_leaves(module(*inputs))
        if isinstance(module, vsa.Binding):
            results += [module.bundle(*inputs), module.aggregate(*inputs, *EDGES)]
            results += [module.unbind_a(results[0], inputs[1])]
        for result in results:
            if torch.is_tensor(result) and result.requires_grad:
                result.sum().backward(retain_graph=True)


class Noisy(vsa.OctonionBind):
    def __init__(self, level):
        super().__init__(DIM)
        self.level = level
        self.register_buffer("calls", torch.zeros(()))

    def bind(self, a, b):
        self.calls += 1
        c = nn.functional.dropout(super().bind(a, b), self.level)
        return c + self.level * (torch.randn_like(c) + torch.rand(()))


@pytest.mark.parametrize("level", [0.0, 0.5])
def test_asking_what_a_subclass_inherits(level):
    with beside_another_thread(layer := Noisy(level)):
        keys = vsa.encode.Sequence(layer, 3)._keys
    assert torch.allclose(keys, vsa.encode.Sequence(vsa.OctonionBind(DIM), 3)._keys) == (not level)


def test_checking_a_layer():
    layer, slowest = vsa.LearnableQuadraticBind(2), ["tracing", "transforms", "meta"]
    with beside_another_thread(layer):
        vsa.testing.check_binding(layer, skip=slowest)


def test_measuring_a_layer_that_draws():
    class Dropped(vsa.LearnableQuadraticBind):
        def bundle(self, a, b):
            return nn.functional.dropout(super().bundle(a, b))

    with beside_another_thread(module := BindingModule(Dropped(4))):
        assert module.errors() == module.errors()


def test_two_threads_train_one_layer():
    layer, x = vsa.LearnableQuadraticBind(4), noise(3, 4)
    parameters, interval = list(layer.parameters()), sys.getswitchinterval()
    (expected,) = torch.autograd.grad(layer.aggregate(x, x, *EDGES).sum(), layer.P)

    def train():
        for _ in range(100):
            layer.aggregate(x, x, *EDGES).sum().backward()

    threads = [threading.Thread(target=train) for _ in range(2)]
    sys.setswitchinterval(1e-5)
    try:
        for step in ("start", "join"):
            for thread in threads:
                getattr(thread, step)()
    finally:
        sys.setswitchinterval(interval)
    assert list(map(id, layer.parameters())) == list(map(id, parameters))
    assert_close(layer.P.grad / 200, expected, rtol=1e-4, atol=1e-4)
