"""``unitary`` and ``dual`` on the compiled kernel. CI also runs this under AddressSanitizer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import strided
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled

pytestmark = [
    pytest.mark.skipif(_compiled.native is None, reason="the C extension was not built"),
    pytest.mark.parametrize("name", _compiled.available()[1:]),
]


def keys_by(kernel, layer, key):
    _compiled.select(kernel)
    return [layer.unitary(key), *(layer.dual(key, noise) for noise in (0.0, 0.3, 1e-36))]


def assert_same_blocks(found, expected, size):
    """Compares each number with a tolerance relative to the largest number in its block."""
    limits = torch.finfo(expected.dtype)
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    assert torch.equal(found.isnan(), expected.isnan())
    found, expected = (x.nan_to_num().unflatten(-1, (-1, size)) for x in (found, expected))
    peaks = expected.abs().amax(-1, keepdim=True).clamp(min=limits.tiny)
    assert_close(found / peaks, expected / peaks, rtol=0, atol=8 * limits.eps)


@settings(max_examples=60)
@given(data=st.data(), threads=st.sampled_from([1, 3]))
def test_any_layout_matches_the_portable_path(name, data, threads):
    block = data.draw(st.sampled_from([1, 2, 4, 8, 8]))
    dim = data.draw(st.integers(1, 80) | st.sampled_from([1024, 1031, 5000]))
    copies = 2 if dim % (2 * block) == 0 and data.draw(st.booleans()) else 1
    layer = vsa.CayleyDicksonBind(dim, copies * dim, block=block, scale="mmse", pairs=3)
    lead = data.draw(st.lists(st.sampled_from([1, 2, 7, 0]), min_size=1, max_size=2))
    key = data.draw(strided(lead, dim, data.draw(st.sampled_from(list(_compiled.DTYPES)))))
    torch.set_num_threads(threads)
    for ours, theirs in zip(
        keys_by(name, layer, key), keys_by("portable", layer, key), strict=True
    ):
        assert_same_blocks(ours, theirs, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("block", [1, 2, 4, 8])
def test_zero_tiny_huge_and_broken_blocks_among_plain_ones(name, block, dtype):
    limits = torch.finfo(dtype)
    exponents = torch.tensor([limits.tiny * 1e-5, limits.max / 8], dtype=torch.float64).log2()
    sizes = torch.logspace(*exponents.tolist(), 997, base=2, dtype=torch.float64)
    extreme = (torch.randn(997, block, dtype=torch.float64) * sizes[:, None]).to(dtype)
    broken = torch.cat([torch.zeros(4, block), torch.randn(4, block)]).to(dtype)
    broken[:, -1] = torch.tensor([0, torch.nan, torch.inf, limits.max] * 2, dtype=dtype)
    key = torch.cat([extreme, broken, torch.randn(1005, block, dtype=dtype)])
    key = key[torch.randperm(len(key))].flatten()
    layer = vsa.CayleyDicksonBind(len(key), block=block)
    for ours, theirs in zip(
        keys_by(name, layer, key), keys_by("portable", layer, key), strict=True
    ):
        assert_same_blocks(ours, theirs, block)


def test_a_key_is_the_same_alone_and_beside_any_others(name):
    layer, keys = vsa.OctonionBind(24), torch.randn(50, 24)
    keys[::3] = 0
    for row, key in enumerate(keys):
        for alone, together in zip(*(keys_by(name, layer, x) for x in (key, keys)), strict=True):
            assert torch.equal(alone, together[row])


def test_hadamard_keys_are_exact_signs(name):
    _compiled.select(name)
    key = torch.randn(4096)
    assert torch.equal(vsa.HadamardBind(4096).unitary(key), key.sign())


def test_the_kernel_runs_unless_a_dual_needs_a_gradient(name, monkeypatch):
    calls, rescale = [], _compiled.native.rescale
    monkeypatch.setattr(_compiled.native, "rescale", lambda *a: calls.append(a) or rescale(*a))
    layer, key = vsa.OctonionBind(16), torch.randn(16, requires_grad=True)
    assert all(each.requires_grad for each in keys_by(name, layer, key))
    assert len(calls) == 1
    with torch.no_grad():
        keys_by(name, layer, key)
    assert len(calls) == 1 + 4


@pytest.mark.parametrize("layer", [vsa.OctonionBind(15, scale="mmse"), vsa.ComplexBind(6, 12)])
def test_the_gradient_of_unitary_matches_the_portable_path(name, layer):
    sizes = torch.tensor([0, 1e-30, 1e-3, 1, 1e30]).unsqueeze(-1)
    (key, grad), found = torch.randn(2, 5, layer.dim), []
    for kernel in (name, "portable"):
        _compiled.select(kernel)
        leaf = (key * sizes).requires_grad_()
        changed = leaf.clone()
        unit = layer.unitary(changed)
        changed += 1  # A program may change both in place.
        found.append(torch.autograd.grad(unit.mul_(2), leaf, grad)[0] * sizes.where(sizes > 0, 1))
    assert_close(*found, atol=1e-4, rtol=1e-4)
    _compiled.select(name)
    key = key[0].double().requires_grad_()
    assert torch.autograd.gradcheck(layer.unitary, key, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(layer.unitary, key, check_batched_grad=True)
