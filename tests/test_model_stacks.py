"""Every public module's state inside other libraries. Add new modules to stack_cases.py."""

import io
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from conftest import ROOT
from safetensors.torch import save_file
from stack_cases import CASES, DIM, everything, noise, outputs
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.fx.experimental.proxy_tensor import make_fx
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn
from torch.testing import assert_close

import torch_vsa as vsa


@pytest.fixture(scope="module")
def stored():
    torch.manual_seed(5)
    return everything(0)


def assert_same(modules, stored, **tolerances):
    assert_close(outputs(modules), outputs(stored), **tolerances)
    assert repr(modules) == repr(stored)
    assert modules["Vocabulary"].names == tuple("abc")
    assert modules["Centroids"].labels == tuple("xyz")


def assert_fresh(modules, stored, has_given_values):
    """Like a module that was made in the ordinary way."""
    found, expected = outputs(modules), outputs(stored)
    for name, case in CASES.items():
        if case.seeded and (has_given_values or not case.given):
            assert_close(found[name], expected[name], msg=name)
    assert modules["RNN"].gate_bias.tolist() == [0, 12]
    assert 0.2 < modules["RNN"].initial.std() < 3
    assert not modules["Centroids"].counts.any()
    assert not modules["Centroids"].means.any()
    for layer in (modules["Learnable"], modules["Random"]):
        assert layer.P.std().item() == pytest.approx(1 / layer.P.shape[-1], rel=0.3)
        assert torch.equal(layer.P, layer.R)


def test_no_module_is_left_out(stored):
    public = [getattr(space, name) for space in (vsa, vsa.encode) for name in space.__all__]
    modules = {kind for kind in public if nn.Module in getattr(kind, "__mro__", ())}
    assert modules - {vsa.Binding} == {type(module) for module in stored.values()}


@pytest.fixture(scope="module")
def pretrained():
    transformers = pytest.importorskip("transformers")

    class Config(transformers.PretrainedConfig):
        model_type = "bound"
        variant = None

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.backbone = nn.Linear(2, 2)
            self.ours = nn.ModuleDict() if config.variant is None else everything(config.variant)
            self.post_init()

    return Model


@pytest.mark.parametrize("variant", [0, 1])
def test_transformers_loads_them(pretrained, stored, variant, tmp_path):
    model = pretrained(pretrained.config_class(variant=variant))
    model.ours = stored
    model.save_pretrained(tmp_path)
    assert_same(pretrained.from_pretrained(tmp_path).ours, stored)


def test_transformers_starts_new_heads(pretrained, stored, tmp_path):
    pretrained(pretrained.config_class()).save_pretrained(tmp_path)
    config = pretrained.config_class(variant=0)
    assert_fresh(pretrained.from_pretrained(tmp_path, config=config).ours, stored, True)


def test_transformers_loads_a_learned_length_scale(pretrained, tmp_path):
    class Model(pretrained):
        def __init__(self, config):
            super().__init__(config)
            scale = nn.Parameter(torch.tensor([0.1, 1e-7 / 3]))
            self.ours = vsa.encode.FractionalPower(vsa.OctonionBind(DIM), 2, scale)

    model = Model(Model.config_class())
    model.save_pretrained(tmp_path)
    loaded = Model.from_pretrained(tmp_path).ours
    assert repr(loaded) == repr(model.ours)
    assert_close(loaded([3.0, 0.0]), model.ours([3.0, 0.0]))
    with torch.device("meta"):
        blank = Model(Model.config_class()).ours
    assert blank.to_empty(device="cpu").length_scale.isnan().all()


def test_names_that_drifted_are_refused():
    state = vsa.Vocabulary(8, ["quiz"]).state_dict()
    state["stored_names"][4] += 0.5
    with pytest.raises(ValueError, match="stored_names is damaged"):
        vsa.Vocabulary(8).load_state_dict(state)


@pytest.mark.parametrize("include_buffers", [False, True])
def test_accelerate_loads_them(stored, include_buffers, tmp_path):
    accelerate = pytest.importorskip("accelerate")
    save_file(stored.state_dict(), tmp_path / "model.safetensors", {"format": "pt"})
    with accelerate.init_empty_weights(include_buffers):
        modules = everything(1)
    modules = accelerate.load_checkpoint_and_dispatch(
        modules, str(tmp_path / "model.safetensors"), device_map={"": "cpu"}
    )
    assert_same(modules, stored)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoints_hold_them(stored, tmp_path):
    dcp.save(get_model_state_dict(stored), checkpoint_id=tmp_path)
    modules = everything(1)
    state = get_model_state_dict(modules)
    dcp.load(state, checkpoint_id=tmp_path)
    set_model_state_dict(modules, state)
    assert_same(modules, stored)


def test_they_leave_the_meta_device(stored):
    with torch.device("meta"):
        reset, loaded, assigned = everything(0), everything(1), everything(1)
    for module in reset.to_empty(device="cpu").modules():
        getattr(module, "reset_parameters", lambda: None)()
    assert_fresh(reset, stored, False)
    loaded.to_empty(device="cpu").load_state_dict(stored.state_dict())
    assert_same(loaded, stored)
    assigned.load_state_dict(stored.state_dict(), assign=True)
    assert_same(assigned, stored)


@pytest.mark.parametrize(
    "options",
    [
        {"use_buffers": True, "multi_avg_fn": get_ema_multi_avg_fn(0.9)},
        {"use_buffers": True, "avg_fn": lambda mean, new, _: 0.9 * mean + 0.1 * new},
        {"use_buffers": True},
        {},
    ],
)
def test_an_average_of_equal_states_is_that_state(stored, options):
    averaged = AveragedModel(stored, **options)
    for _ in range(20):
        averaged.update_parameters(stored)
    loaded = everything(1)
    loaded.load_state_dict(averaged.module.state_dict())
    for modules in (averaged.module, loaded):
        assert_same(modules, stored, atol=1e-4, rtol=1e-4)
        assert_close(modules["Centroids"].counts, stored["Centroids"].counts)


WITH_INTEGERS = {
    "_orders_a": lambda: vsa.CompactBilinear(512, 512, 1024),
    "_orders": lambda: vsa.encode.Polynomial(8, 512),
    "_order": lambda: vsa.encode.Tree(vsa.OctonionBind(512), vsa.Vocabulary(512, ["a"])),
    "_frequencies": lambda: vsa.encode.FractionalPower(vsa.OctonionBind(512), 2),
}


@pytest.mark.parametrize("decay", [0.9, 0.98])
@pytest.mark.parametrize("key", WITH_INTEGERS)
def test_integers_survive_an_average_in_bfloat16(key, decay):
    module = WITH_INTEGERS[key]().bfloat16()
    averaged = AveragedModel(module, avg_fn=get_ema_avg_fn(decay), use_buffers=True)
    for _ in range(20):
        averaged.update_parameters(module)
    assert torch.equal(averaged.module._integers(key), module._draw()[key])


@pytest.mark.parametrize("key", WITH_INTEGERS)
def test_quantised_integers_are_refused(key):
    module = WITH_INTEGERS[key]()
    state = module.state_dict()
    step = state[key].abs().max() / 127
    with pytest.raises(RuntimeError, match=f"{key} must hold whole numbers"):
        module.load_state_dict({**state, key: (state[key] / step).round() * step})


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_state_in_16_bits_is_only_rounded(stored, dtype):
    halved = everything(1)
    halved.load_state_dict(stored.state_dict())
    cast = {key: value.to(dtype) for key, value in stored.state_dict().items()}
    for state in (cast, halved.to(dtype).state_dict()):
        modules = everything(1)
        modules.load_state_dict(state)
        assert_same(modules, stored, atol=20 * torch.finfo(dtype).eps, rtol=0.02)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.traceable])
def test_torchscripts_onnx_exporter(stored, name):
    onnxruntime, file = pytest.importorskip("onnxruntime"), io.BytesIO()
    inputs = CASES[name].inputs
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(stored[name], inputs, file, dynamo=False)
    session = onnxruntime.InferenceSession(file.getvalue())
    feed = {each.name: x.numpy() for each, x in zip(session.get_inputs(), inputs, strict=True)}
    found, expected = session.run(None, feed), stored[name](*inputs)
    expected = expected if isinstance(expected, tuple) else (expected,)
    assert_close([torch.from_numpy(x) for x in found], expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "name", [n for n, case in CASES.items() if torch.is_tensor(case.inputs[0])]
)
def test_make_fx_records_them(stored, name):
    module, inputs = stored[name], CASES[name].inputs
    others = [x.flip(-1) for x in inputs]
    assert_close(make_fx(module)(*inputs)(*others), module(*others), atol=1e-4, rtol=1e-4)


def test_a_record_keeps_its_own_order_of_fields():
    layer, values = vsa.OctonionBind(DIM), noise(3, DIM)
    stored = vsa.encode.Record(layer, ["a", "b", "c"], seed=3)
    record = vsa.encode.Record(layer, ["c", "a", "b"])
    record.load_state_dict(stored.state_dict())
    assert record.fields == ("c", "a", "b")
    assert_close(record(values[[2, 0, 1]]), stored(values))
    assert stored.fields == ("a", "b", "c")


def test_ranks_under_ddp(script, tmp_path):
    script("tests/two_ranks.py", tmp_path / "rendezvous")


def test_the_global_hook_waits_for_a_module_that_needs_it(script):
    code = (
        "import torch\n"
        "def hooks():\n"
        "    spaces = vars(torch.nn.modules.module) | vars(sys.modules['torch.optim.optimizer'])\n"
        "    return sum(len(x) for k, x in spaces.items() if k.startswith('_global_') and x)\n"
        "before = hooks()\n"
        "import torch_vsa as vsa\n"
        "vsa.LearnableQuadraticBind(8), vsa.Cleanup(torch.eye(2))\n"
        "print(hooks() - before)\n"
        f"torch.load({str(ROOT / 'tests/fixtures/v2/table/Table.pt')!r}, weights_only=False)\n"
        "print(hooks() - before)\n"
        "vsa.Vocabulary(8, ['a'])\n"
        "print(hooks() - before)"
    )
    assert script("-c", "import sys\n" + code).stdout.split() == ["0", "1", "1"]
