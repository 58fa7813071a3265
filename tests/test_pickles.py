"""Whole modules that earlier releases pickled with `torch.save(module)`, and their states."""

import importlib
import io
import pickle
import pkgutil

import pytest
import torch
from conftest import ROOT
from safetensors.torch import load_file
from stack_cases import CASES, everything, outputs
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa import training
from torch_vsa._pickled_names import PICKLED_NAMES
from torch_vsa.encode import Reading
from torch_vsa.training import BindingModule

PICKLES = ROOT / "tests" / "fixtures" / "v1" / "pickles"
CALLS = torch.load(PICKLES / "calls.pt", weights_only=True)


@pytest.mark.parametrize("name", CALLS)
def test_a_pickled_module_opens_and_gives_what_it_gave(name):
    module = torch.load(PICKLES / f"{name}.pt", weights_only=False)
    module.load_state_dict(module.state_dict())
    assert type(module).__name__ in repr(module)
    for method, arguments, expected in CALLS[name]:
        found = getattr(module, method)(*arguments)
        if isinstance(found, Reading):
            assert found.value == expected
        elif method == "nearest":
            assert found == expected
        else:
            assert_close(found, expected)


V2 = ROOT / "tests" / "fixtures" / "v2"
OUTPUTS = load_file(V2 / "outputs.safetensors")


@pytest.mark.parametrize("name", OUTPUTS)
def test_states_and_pickles_of_version_2(name):
    case, state = CASES[name], load_file(V2 / "states.safetensors")
    loaded = torch.nn.ModuleDict({name: case.make(1)})
    loaded.load_state_dict({key: x for key, x in state.items() if key.startswith(name + ".")})
    pickled = torch.load(V2 / "modules.pt", weights_only=False)[name]
    for module in (loaded[name], pickled, case.make(0)):
        assert_close(module(*case.inputs), OUTPUTS[name])


@pytest.mark.parametrize(("old", "new"), PICKLED_NAMES.items())
def test_each_listed_name_is_found_where_it_lives_today(old, new):
    module, _, name = f"torch_vsa.{old}".rpartition(".")
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found is pkgutil.resolve_name(f"torch_vsa.{new}")
    assert (found.__module__, found.__qualname__) == (module, name)
    # A stand-in must not hide a module that still exists.
    assert hasattr(importlib.import_module(module), "__file__") == (old == new)


def test_new_pickles_hold_no_private_name_that_the_list_lacks():
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("torch_vsa.") and name not in PUBLIC_CLASSES:
                named.add(f"{module}.{name}".removeprefix("torch_vsa."))
            return super().find_class(module, name)

    modules = everything(0)
    outputs(modules)
    modules["BindingModule"] = BindingModule(vsa.LearnableQuadraticBind(4))
    Spy(io.BytesIO(pickle.dumps(modules))).load()
    assert {"kernels._tables.Blocks"} < named <= set(PICKLED_NAMES)


# The module of each public class, as released. `add_safe_globals` depends on it.
PUBLIC_CLASSES = {
    "Binding": "layers._binding",
    "BindingModule": "training._module",
    "BindingRNN": "_rnn",
    "BlockStructure": "analysis._blocks",
    "CayleyDicksonBind": "layers._cayley_dickson",
    "CentroidClassifier": "sklearn._centroid_classifier",
    "Centroids": "encode._centroids",
    "Cleanup": "decode._cleanup",
    "CompactBilinear": "encode._products._bilinear",
    "ComplexBind": "layers._cayley_dickson",
    "Factors": "decode._factor",
    "Fingerprint": "encode._fingerprint",
    "FractionalPower": "encode._fractional_power",
    "Graph": "encode._graph",
    "GraphReading": "encode._graph",
    "HRRBind": "layers._hrr",
    "HadamardBind": "layers._cayley_dickson",
    "HurwitzRadonBind": "layers._hurwitz_radon",
    "KernelInfo": "kernels._compiled",
    "LearnableQuadraticBind": "layers._learnable",
    "Level": "encode._level",
    "Lookup": "decode._lookup",
    "NGram": "encode._ngram",
    "OctonionBind": "layers._cayley_dickson",
    "Pairs": "decode._pairs",
    "Polynomial": "encode._products._polynomial",
    "PolynomialSketch": "sklearn._polynomial_sketch",
    "QuadraticBind": "layers._quadratic",
    "QuaternionBind": "layers._cayley_dickson",
    "RandomQuadraticBind": "layers._quadratic",
    "Reading": "encode._reading",
    "Record": "encode._record",
    "RunError": "training._config._settings",
    "Sequence": "encode._sequence",
    "Solution": "solver._fixed_point",
    "SumBind": "layers._sum",
    "Table": "encode._table",
    "TableEncoder": "sklearn._table_encoder",
    "TensorProductBind": "layers._tensor_product",
    "Tree": "encode._tree",
    "VTBBind": "layers._vtb",
    "Vocabulary": "encode._vocabulary",
}


@pytest.mark.parametrize(("name", "module"), PUBLIC_CLASSES.items())
def test_a_public_class_keeps_its_module(name, module):
    found = getattr(importlib.import_module(f"torch_vsa.{module}"), name)
    assert found.__module__ == f"torch_vsa.{module}"


@pytest.mark.parametrize("path", [PICKLES / "Centroids.pt", V2 / "table" / "Table.pt"])
def test_an_old_pickle_opens_with_weights_only_once_its_classes_are_allowed(path):
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    with torch.serialization.safe_globals([*map(pkgutil.resolve_name, names)]):
        assert type(torch.load(path, weights_only=True)).__name__ == path.stem


@pytest.mark.parametrize(("module", "name"), [("_run", "train"), ("_config", "config")])
def test_pickled_jobs_find_their_functions(module, name):
    found = pickle.loads(f"ctorch_vsa.training.{module}\n{name}\n.".encode())
    assert found is getattr(training, name)
