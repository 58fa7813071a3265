"""One case for every public module, for the tests of model stacks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

import torch_vsa as vsa
from torch_vsa import encode

DIM = 64


def noise(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, device="cpu")


@dataclass(frozen=True)
class Case:
    make: Callable  # From a variant, 0 or 1, which changes the values and settings but no size.
    inputs: tuple = (noise(3, DIM), noise(3, DIM, seed=1))
    seeded: bool = True  # Whether its values follow from its arguments.
    given: bool = False  # Whether they are the user's, which nothing can draw again.
    traceable: bool = True  # Whether TorchScript's ONNX exporter has all its operations.


def octonion():
    return vsa.OctonionBind(DIM)


def letters(variant, trainable=False):
    return vsa.Vocabulary(DIM, list(["abc", "bca"][variant]), seed=variant, trainable=trainable)


def centroids(variant):
    model = vsa.Centroids(DIM, [["x", "y", "z"], ["z", "x", "y"]][variant])
    if not model.means.is_meta:
        model.add(noise(14, DIM, seed=variant), ["x"] * 13 + ["y"])
    return model


FIXED = ["Octonion", "Quaternion", "Complex", "Hadamard", "HRR", "Sum", "TensorProduct", "VTB"]
SMALL = noise(3, 6), noise(3, 6, seed=1)
ROWS = (noise(2, 3, DIM),)
EDGES = torch.tensor([[0, 1, 2, 2, -1], [1, 0, 1, 2, 0]])

CASES = {
    **{
        name: Case(lambda _, name=name: getattr(vsa, f"{name}Bind")(DIM), traceable=False)
        for name in FIXED
    },
    "CayleyDickson": Case(lambda _: vsa.CayleyDicksonBind(DIM, block=16), traceable=False),
    "Learnable": Case(lambda _: vsa.LearnableQuadraticBind(6, block=4), SMALL, False, False, False),
    "LearnableUnequal": Case(
        lambda _: vsa.LearnableQuadraticBind(6, 3, key_dim=9, block=4),
        (noise(3, 6), noise(3, 9, seed=1)),
        seeded=False,
        traceable=False,
    ),
    "HurwitzRadon": Case(
        lambda _: vsa.HurwitzRadonBind(DIM), (noise(3, DIM), noise(3, 20, seed=1)), traceable=False
    ),
    "LearnableCopy": Case(
        lambda _: vsa.LearnableQuadraticBind.from_binding(octonion(), block=8),
        given=True,
        traceable=False,
    ),
    "Random": Case(lambda _: vsa.RandomQuadraticBind(6), SMALL, seeded=False, traceable=False),
    "Quadratic": Case(
        lambda n: vsa.QuadraticBind(noise(6, 6, 6, seed=n)), SMALL, given=True, traceable=False
    ),
    "RNN": Case(lambda _: vsa.BindingRNN(6, vsa.QuaternionBind(8)), SMALL[:1], seeded=False),
    "Cleanup": Case(lambda n: vsa.Cleanup(noise(9, DIM, seed=n), "cosine"), ROWS, given=True),
    "Centroids": Case(centroids, ROWS, seeded=False),
    "CompactBilinear": Case(
        lambda n: vsa.CompactBilinear(6, 6, 300, seed=n), tuple(x / 3 for x in SMALL)
    ),
    "Vocabulary": Case(letters, (torch.tensor([2, -1, 0]),)),
    "VocabularyTrained": Case(lambda n: letters(n, True), (torch.tensor([2, -1, 0]),)),
    "Fingerprint": Case(lambda n: encode.Fingerprint(octonion(), 2, seed=n), (*ROWS, EDGES)),
    "FractionalPower": Case(
        lambda n: encode.FractionalPower(octonion(), 2, 1 + n, seed=n), (300 * noise(5, 2),)
    ),
    "Graph": Case(lambda n: encode.Graph(octonion(), 3, seed=n), (EDGES,)),
    "Level": Case(lambda n: encode.Level(DIM, -1, 1 + n, 9, seed=n), (noise(5),)),
    "NGram": Case(lambda n: encode.NGram(octonion(), 2, seed=n), ROWS),
    "Polynomial": Case(
        lambda n: encode.Polynomial(DIM, 300, 3, gamma=0.01, coef0=0.25 + n, seed=n), ROWS
    ),
    "Record": Case(lambda n: encode.Record(octonion(), list(["abc", "xyz"][n])), ROWS),
    "RecordUnequal": Case(
        lambda n: encode.Record(vsa.TensorProductBind(DIM, key_dim=4), 3, seed=n), ROWS
    ),
    "Sequence": Case(lambda n: encode.Sequence(octonion(), 3, seed=n), ROWS),
    "Table": Case(
        lambda n: encode.Table(
            octonion(), {"x": (0, 8 + n), "y": list(["ab", "ba"][n])}, levels=5, seed=n
        ),
        ({"x": [3.5, None], "y": ["a", "b"]},),
        traceable=False,
    ),
    "Tree": Case(
        lambda n: encode.Tree(octonion(), letters(n), seed=n), ({"a": ["b", "c"]},), traceable=False
    ),
}


def everything(variant):
    return nn.ModuleDict({name: case.make(variant) for name, case in CASES.items()})


def outputs(modules):
    with torch.no_grad():
        return {name: module(*CASES[name].inputs) for name, module in modules.items()}
