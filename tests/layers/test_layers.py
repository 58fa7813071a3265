"""Every layer against the contract, and against its definition."""

import inspect

import pytest
import reference
import torch
from reference import BLOCK_LAYERS, LAYERS, Product
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.testing._other_tools import OTHER_TOOLS


@pytest.mark.parametrize("name", LAYERS)
def test_layers_keep_the_contract(name):
    vsa.testing.check_binding(LAYERS[name]())


@pytest.mark.parametrize("name", [name for name in BLOCK_LAYERS if name != "sedenion"])
def test_layers_with_a_kernel_keep_the_contract_without_it(name):
    vsa.kernels._compiled.select("portable")
    # Tracers record the same operations whichever kernel is chosen.
    vsa.testing.check_binding(LAYERS[name](), skip="tracing")


def test_no_layer_is_left_out():
    def descendants(cls):
        return {cls}.union(*map(descendants, cls.__subclasses__()))

    ours = {cls for cls in descendants(vsa.Binding) if cls.__module__.startswith("torch_vsa.")}
    bases = {"Binding", "StoredBind", "StructuredBind", "_NamedAlgebra"}
    concrete = {cls for cls in ours if cls.__name__ not in bases and not inspect.isabstract(cls)}
    assert concrete == {type(make()) for make in LAYERS.values()} - {
        reference.Shifted,
        reference.Convolution,
    }
    assert {cls.__name__ for cls in concrete} <= set(vsa.__all__)


def assert_tensors(layer, expected):
    for tensor in layer.double().tensors():
        assert_close(tensor, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("dim", "block", "copies"),
    [(3, 1, 3), (6, 2, 2), (8, 4, 1), (15, 8, 1), (24, 8, 3), (32, 16, 2), (44, 32, 1), (3, 8, 1)],
)
def test_block_product_follows_the_doubling_rule(dim, block, copies, kernel):
    layer = vsa.CayleyDicksonBind(dim, copies * dim, block=block)
    assert_tensors(layer, reference.block_tensor(dim, block, copies))


@pytest.mark.parametrize(("dim", "copies"), [(1, 1), (2, 2), (8, 1), (9, 1), (7, 3), (5, 5)])
def test_hrr_follows_its_index_formula(dim, copies):
    assert_tensors(vsa.HRRBind(dim, copies * dim), reference.hrr_tensor(dim, copies))


def test_tensor_product_is_the_end_of_tensor_hrr():
    assert_tensors(vsa.TensorProductBind(5), reference.hrr_tensor(5, 5))


def test_vtb_multiplies_by_a_block_diagonal_matrix():
    a, b = torch.randn(2, 16)
    assert_close(vsa.VTBBind(16)(a, b), torch.block_diag(*[b.view(4, 4) / 2] * 4) @ a)


def test_blocks_of_two_are_complex_numbers(kernel):
    a, b = torch.randn(2, 5, dtype=torch.complex64)
    found = vsa.ComplexBind(10)(*(torch.view_as_real(x).flatten() for x in (a, b)))
    assert_close(found, torch.view_as_real(a * b).flatten() / 2**0.5)


def test_the_papers_printed_table_is_b_times_the_conjugate_of_a(kernel):
    # Row k lists, for each entry of a, the signed entry of b that it meets in c[k].
    printed = [
        [1, 2, 3, 4, 5, 6, 7, 8],
        [2, -1, 4, -3, 6, -5, -8, 7],
        [3, -4, -1, 2, 7, 8, -5, -6],
        [4, 3, -2, -1, 8, -7, 6, -5],
        [5, -6, -7, -8, -1, 2, 3, 4],
        [6, 5, -8, 7, -2, -1, -4, 3],
        [7, 8, 5, -6, -3, 4, -1, -2],
        [8, -7, 6, 5, -4, -3, 2, -1],
    ]
    table, (a, b) = torch.tensor(printed), torch.randn(2, 8)
    expected = (table.sign() * b[table.abs() - 1]) @ a
    assert_close(vsa.OctonionBind(8)(b, torch.cat([a[:1], -a[1:]])) * 8**0.5, expected)


@pytest.mark.parametrize("family", [vsa.OctonionBind, vsa.HRRBind, vsa.VTBBind])
@pytest.mark.parametrize("dim", [2025, 10_000])
def test_large_layers_unbind_exactly_with_unitary_keys(family, dim):
    layer, (a, b) = family(dim), torch.randn(2, 3, dim)
    key = layer.unitary(b)
    assert_close(layer.unbind_a(layer(a, key), key), a, atol=1e-4, rtol=0)
    assert_close(layer.unbind_b(layer(key, a), key), a, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "name", ["octonion-mixed", "hrr", "hrr-odd", "vtb", "outer", "outer-unequal", "hurwitz-radon"]
)
def test_unitary_is_the_nearest_such_key_and_differentiable(name):
    layer = LAYERS[name]()
    b = torch.randn(layer.key_dim, dtype=torch.float64)
    key = layer.unitary(b)
    rivals = layer.unitary(key + 0.05 * torch.randn(500, layer.key_dim))
    assert (rivals - b).norm(dim=-1).min() > (key - b).norm()
    for point in (b, key):  # At a unitary key all singular values are equal.
        assert torch.autograd.gradcheck(layer.unitary, point.clone().requires_grad_())
        assert torch.autograd.gradgradcheck(layer.unitary, point.clone().requires_grad_())
    assert_close(torch.func.vmap(layer.unitary)(rivals), rivals)
    for scale in (1e-25, 1e25):
        assert_close(layer.unitary(b.float() * scale), key.float(), atol=1e-4, rtol=0)
    assert layer.unitary(b.half()).dtype == torch.float16
    assert layer.unitary(b.expand(0, -1)).shape == (0, layer.key_dim)
    assert_close(layer.unitary(torch.stack([b * torch.nan, b]))[1], key)


@pytest.mark.parametrize("name", ["sedenion", "tensor-hrr", "random"])
def test_unitary_is_refused_where_there_is_none(name):
    layer = LAYERS[name]()
    with pytest.raises(NotImplementedError, match="least_squares"):
        layer.unitary(torch.ones(layer.dim))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("octonion-mixed", {"block": 8, "tied": True}),
        ("hrr", {}),
        ("quadratic", {}),
        ("learnable-blocks", {"block": 6}),
        ("users", {}),
        ("users-unequal", {}),
        ("random-unequal", {"tied": True}),
        ("learnable-unequal", {"block": 8}),
        ("hurwitz-radon", {"block": 32}),
    ],
)
def test_from_binding_copies_the_tensors(name, options):
    layer = LAYERS[name]()
    copy = vsa.LearnableQuadraticBind.from_binding(layer, **options)
    assert_close(copy.tensors(), layer.tensors())
    assert all(parameter.requires_grad for parameter in copy.parameters())


@pytest.mark.parametrize(
    ("name", "options"),
    [("hrr", {"block": 4}), ("octonion", {"block": 4}), ("learnable", {"tied": True})],
)
def test_from_binding_refuses_to_drop_anything(name, options):
    with pytest.raises(ValueError, match="cannot be copied"):
        vsa.LearnableQuadraticBind.from_binding(LAYERS[name](), **options)


def test_random_tensors_have_the_papers_variance():
    P = vsa.RandomQuadraticBind(32, 64).P
    assert P.var() * 32 * 64 == pytest.approx(1, abs=0.02)


def test_a_subclass_does_not_inherit_shortcuts_for_another_product():
    class Reversed(vsa.OctonionBind):
        def bind(self, a, b):
            return 2 * super().bind(a, b).flip(-1)

        def unbind_a(self, c, b):
            return super().unbind_a(c.flip(-1), b)

        def unbind_b(self, c, a):
            return super().unbind_b(c.flip(-1), a)

    layer, (a, b) = Reversed(8), torch.randn(2, 1, 8)
    vsa.testing.check_binding(layer)
    assert vsa.theory.expected_errors(layer, 1) == pytest.approx((2, 2))
    assert_close(vsa.decode.least_squares(layer, layer.bundle(a, b), b), a)


@pytest.mark.parametrize(
    ("check", "bind"),
    [
        ("shapes", lambda self, a, b: (a * b)[..., 1:]),
        ("broadcasting", lambda self, a, b: a * b / b.numel()),
        ("bilinearity", lambda self, a, b: a * b + 1),
        ("recovery", lambda self, a, b: a * b.roll(1, -1)),
        ("gradients", lambda self, a, b: a * b.detach()),
    ],
)
def test_check_binding_catches_faults(check, bind):
    faulty = type("Faulty", (Product,), {"bind": bind})
    with pytest.raises(AssertionError, match=f"fails the check '{check}'"):
        vsa.testing.check_binding(faulty(4))


@pytest.mark.parametrize(
    ("check", "bind", "message"),
    [
        ("tracing", lambda self, a, b: a * b.narrow(0, 0, len(b)), "not close"),
        (
            "subclasses",
            lambda self, a, b: (a * b).as_subclass(type("Own", (torch.Tensor,), {})),
            "Own",
        ),
        ("ambient", lambda self, a, b: a * b * torch.ones(4), "meta"),
    ],
)
def test_check_binding_catches_faults_that_depend_on_the_surroundings(check, bind, message):
    if check == "tracing" and not hasattr(torch.jit, "trace"):
        pytest.skip("only jit.trace takes a length for a constant, and this torch has none")
    faulty = type("Faulty", (Product,), {"bind": bind})
    with pytest.raises((AssertionError, RuntimeError), match=message):
        OTHER_TOOLS[check](faulty(4).double())


def test_check_binding_catches_stale_parameters(monkeypatch):
    monkeypatch.setattr(vsa.Binding, "_refresh", lambda self: None)
    with pytest.raises(AssertionError, match="fails the check 'pruning'"):
        vsa.testing.check_binding(vsa.LearnableQuadraticBind(4))
