"""The kernels compute what the plain code in `OctonionBind`'s docstring does."""

import doctest

import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", _compiled.available())
def test_each_kernel_follows_the_definition(name, dtype):
    plain = {"torch": torch}
    for example in doctest.DocTestParser().get_examples(vsa.OctonionBind.__doc__):
        if example.source.startswith("def "):
            exec(example.source, plain)
    conjugate, multiply = plain["conjugate"], plain["multiply"]
    _compiled.select(name)
    layer, (x, y) = vsa.OctonionBind(296), torch.randn(2, 5, 37, 8, dtype=dtype)
    for method, product in [
        (layer.bind, multiply(x, y)),
        (layer.unbind_a, multiply(x, conjugate(y))),
        (layer.unbind_b, multiply(conjugate(y), x)),
    ]:
        assert_close(method(x.flatten(-2), y.flatten(-2)), product.flatten(-2) / 8**0.5)
