"""Short rows, which the kernel stacks, and long sums, which it cuts into shares.

CI also runs this file under AddressSanitizer.
"""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import assert_equal_up_to_rounding, strided

import torch_vsa as vsa
from torch_vsa.kernels import _compiled

pytestmark = pytest.mark.skipif(_compiled.native is None, reason="the C extension was not built")
LEADS = [2, 16, 37], [1, 3, 300], [150, 1, 4], [1, 1, 2100]


@st.composite
def heads(draw, lead, width, dtype):
    """`(batch, heads, steps, width)`, as attention lays it out, or in any other way."""
    batch, count, steps = lead
    layout = draw(st.sampled_from(["plain", "transposed", "transposed", "one", "windows", "any"]))
    if layout == "any":
        return draw(strided(lead, width, dtype))
    if layout == "windows":  # Rows overlap, so different rows of different copies share addresses.
        return torch.randn(batch, count, 8 * steps + width).to(dtype).unfold(-1, width, 8)[:, :, 1:]
    x = torch.randn(batch, 1 if layout == "one" else steps, count, width).to(dtype).transpose(1, 2)
    return x.contiguous() if layout == "plain" else x


@pytest.mark.parametrize("name", _compiled.available()[1:])
@settings(max_examples=100)
@given(data=st.data())
def test_products_match_the_portable_path(name, data):
    dim = data.draw(st.sampled_from([7, 8, 16, 20, 24, 48, 135]))
    copies = data.draw(st.sampled_from([1, 1, 2])) if dim in (16, 24, 48) else 1
    layer, lead = vsa.OctonionBind(dim, copies * dim), data.draw(st.sampled_from(LEADS))
    method = data.draw(st.sampled_from(["bind", "unbind_a", "unbind_b", "bundle", "masked"]))
    dtype = data.draw(st.sampled_from([torch.float32, *_compiled.DTYPES]))
    x = data.draw(heads(lead, layer.bound_dim if "unbind" in method else dim, dtype))
    y = data.draw(heads(lead, dim, dtype))
    mask = torch.rand(lead[0], data.draw(st.sampled_from([1, lead[1]])), lead[2]) < 0.7

    def call(x, y):
        if method != "masked":
            return getattr(layer, method)(x, y)
        return layer.bundle(x.expand(*lead, dim), y, mask)

    _compiled.select(name)
    torch.set_num_threads(1)
    found = call(x, y)
    torch.set_num_threads(3)
    assert found.is_contiguous()
    assert torch.equal(call(x, y), found)
    _compiled.select("portable")
    assert_equal_up_to_rounding(found, call(x.double(), y.double()), dtype)


@pytest.mark.parametrize("shape", [(40, 3, 16), (2, 300, 20)])
def test_masked_rows_of_a_stack_may_hold_nan(shape):
    layer, (a, b), mask = (
        vsa.OctonionBind(shape[-1]),
        torch.randn(2, *shape),
        torch.rand(shape[:2]) < 0.5,
    )
    expected = (layer(a.double(), b.double()) * mask[..., None]).sum(-2)
    a[~mask], b[~mask] = torch.nan, torch.inf
    assert_equal_up_to_rounding(layer.bundle(a, b, mask), expected, torch.float32)
