"""Each mistake gets an error that names the cause and the fix."""

import numpy as np
import pytest
import torch
from torch import ones

import torch_vsa as vsa

LAYER = vsa.OctonionBind(8, 8)
KEYS = ones(2, 8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vsa.OctonionBind(8.0), "dim must be an integer, but got 8.0"),
        (lambda: vsa.HRRBind(True), "dim must be an integer, but got True"),
        (lambda: vsa.TensorProductBind("4"), "dim must be an integer"),
        (lambda: vsa.OctonionBind(0), "dim must be at least 1"),
        (lambda: vsa.OctonionBind(8, scale="best"), "unbiased, mmse"),
        (lambda: vsa.OctonionBind(8, pairs=0), "pairs must be at least 1"),
        (lambda: vsa.CayleyDicksonBind(12, block=6), "power of two"),
        (lambda: vsa.OctonionBind(32, 70), "nearest possible is 64 or 96"),
        (lambda: vsa.OctonionBind(32, 160), "nearest possible is 128.*block=4 allows 160"),
        (lambda: vsa.OctonionBind(12, 24), "nearest possible is 12.*block=4 allows 24"),
        (lambda: vsa.OctonionBind(32, 16), "nearest possible is 32"),
        (lambda: vsa.HRRBind(4, 20), "nearest possible is 16"),
        (lambda: vsa.HRRBind(4, 9), "nearest possible is 8 or 12"),
        (lambda: vsa.VTBBind(50), "49 or 64"),
        (lambda: vsa.LearnableQuadraticBind(8, 11, block=4), "bound_dim.*10 or 12.*block=8"),
        (lambda: vsa.LearnableQuadraticBind(12, key_dim=8, block=4), "key_dim.*6 or 9.*=3 or 6"),
        (lambda: vsa.LearnableQuadraticBind(8, key_dim=0), "key_dim must be at least 1"),
        (lambda: vsa.LearnableQuadraticBind(8, key_dim=2**25), "GiB"),
        (lambda: vsa.TensorProductBind(8, key_dim=2.0), "key_dim must be an integer"),
        (lambda: vsa.HurwitzRadonBind(64, block=8), "OctonionBind"),
        (lambda: vsa.HurwitzRadonBind(300), "288 or 320"),
        (lambda: vsa.HurwitzRadonBind(32)(ones(32), ones(32)), r"key_dim=10, .* \(32,\)"),
        (lambda: vsa.HurwitzRadonBind(32).unbind_b(ones(32), ones(10)), "a must .* dim=32"),
        (lambda: vsa.HurwitzRadonBind(32).unitary(ones(32)), "key_dim=10"),
        (lambda: vsa.HurwitzRadonBind(32).dual(ones(11)), "key_dim=10"),
        (lambda: vsa.LearnableQuadraticBind(10_000), "3,725.3 GiB.*block=8"),
        (lambda: vsa.LearnableQuadraticBind(4, dtype=torch.int64), "floating"),
        (lambda: vsa.LearnableQuadraticBind(4, tied="false"), "True or False"),
        (lambda: vsa.RandomQuadraticBind(4, generator=0), "manual_seed"),
        (lambda: vsa.RandomQuadraticBind(10_000), "GiB.*block=8"),
        (lambda: vsa.OctonionBind(10_000).tensors(), "3,725.3 GiB.*block=8"),
        (lambda: vsa.SumBind(4).tensors(), "not bilinear"),
        (lambda: vsa.QuadraticBind(ones(2, 3)), r"\(dim, key_dim, bound_dim\).*\(2, 3\)"),
        (lambda: vsa.QuadraticBind(ones(2, 2, 4), ones(2, 2, 3)), "Q must have P's shape"),
        (lambda: LAYER(ones(3, 7), ones(8)), r"dim=8, but has shape \(3, 7\)"),
        (lambda: LAYER(ones(8), ones(3, 1)), r"b must .*dim=8, but has shape \(3, 1\)"),
        (lambda: LAYER(ones(()), ones(8)), r"has shape \(\)"),
        (lambda: vsa.HRRBind(8, 16).unbind_a(ones(8), ones(8)), "bound_dim=16"),
        (lambda: LAYER(ones(3, 8), ones(2, 8)), "3 against 2.*unsqueeze"),
        (lambda: LAYER(np.ones(8), ones(8)), "ndarray. Pass torch.as_tensor"),
        (lambda: LAYER(ones(8), [1] * 8), "list. Pass torch.as_tensor"),
        (lambda: LAYER(ones(8) * 1j, ones(8)), "view_as_real"),
        (lambda: LAYER(ones(8).to_sparse(), ones(8)), "to_dense"),
        (lambda: LAYER(ones(8, device="meta"), ones(8)), "meta and b is on cpu"),
        (lambda: LAYER.bundle(ones(8), ones(8)), "For one pair"),
        (lambda: LAYER.bundle(KEYS, KEYS, ones(3)), "pairs=2"),
        (lambda: vsa.theory.expected_errors("octonion", 1), "must be a Binding"),
        (lambda: vsa.theory.cleanup_error(LAYER, 5, 3), "words must be at least 5"),
        (lambda: vsa.Cleanup(ones(8)), r"\(words, dim\)"),
        (lambda: vsa.Cleanup(KEYS).topk(KEYS, 3), "2 words"),
        (lambda: vsa.Cleanup(KEYS * torch.nan), "row 0"),
        (lambda: vsa.solver.fixed_point(4, method="best"), "fast, exact, joint"),
        (lambda: vsa.solver.fixed_point(4, init=LAYER), "init has dim=8"),
        (lambda: vsa.solver.fixed_point(200, method="exact"), "GiB.*method='fast'"),
        (lambda: vsa.decode.least_squares(LAYER, ones(8), KEYS, noise=-1), "at least 0"),
        (lambda: vsa.decode.least_squares(LAYER, ones(8), KEYS, side="c"), "one of a, b"),
        (lambda: vsa.decode.least_squares(vsa.SumBind(8), ones(8), KEYS), "not bilinear"),
        (lambda: vsa.decode.lookup(LAYER, ones(8), KEYS, ones(5, 7)), "codebook must .*dim=8"),
        (lambda: vsa.testing.check_binding(LAYER, skip=["nothing"]), "one of shapes"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_numpy_integers_become_plain_ones():
    layer = vsa.CayleyDicksonBind(np.int64(8), np.int32(16), block=np.uint8(4), pairs=np.int16(2))
    assert (
        repr(layer) == "CayleyDicksonBind(dim=8, bound_dim=16, scale='unbiased', pairs=2, block=4)"
    )


def test_the_size_limit_can_be_moved(monkeypatch):
    monkeypatch.setenv("TORCH_VSA_MAX_ELEMENTS", "512")
    assert vsa.LearnableQuadraticBind(8).P.numel() == 512
    with pytest.raises(ValueError, match="limit of 512"):
        vsa.LearnableQuadraticBind(9)
