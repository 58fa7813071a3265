"""The word error rate and the time of each decoder."""

import gc
from collections.abc import Callable
from functools import partial

import torch
from harness import Bench, duration, print_table
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional as F

import torch_vsa as vsa

Decoder = Callable[[vsa.Binding, Tensor, Tensor, Tensor, Tensor | None], Tensor]

_CONFIDENT = 0.99
_ACCURACY_HEADER = "`lookup`'s accuracy", f"confidence > {_CONFIDENT}", "accuracy among those"


def _one_at_a_time(
    layer: vsa.Binding, c: Tensor, keys: Tensor, codebook: Tensor, _: object
) -> Tensor:
    return vsa.Cleanup(codebook)(layer.unbind_a(c.unsqueeze(-2), keys))


def _least_squares(
    layer: vsa.Binding, c: Tensor, keys: Tensor, codebook: Tensor, _: object
) -> Tensor:
    return vsa.Cleanup(codebook)(vsa.decode.least_squares(layer, c, keys))


def _lookup(
    layer: vsa.Binding, c: Tensor, keys: Tensor, codebook: Tensor, weights: Tensor | None
) -> Tensor:
    return vsa.decode.lookup(layer, c, keys, codebook, weights=weights, progress=False).indices


def _trial(
    bench: Bench,
    decoder: Decoder,
    layer: vsa.Binding,
    codebook: Tensor,
    pairs: int,
    bundles: int,
    weights: Tensor | None = None,
    damage: Callable[[Tensor], Tensor] = torch.clone,
) -> tuple[float, float]:
    """The word error rate, and the seconds per bundle. All decoders get the same seed."""
    torch.manual_seed(pairs)
    bundles = 2 if bench.quick else bundles
    keys = bench.randn(bundles, pairs, layer.dim)
    truth = torch.randint(len(codebook), (bundles, pairs), device=bench.device)
    c = damage(layer.bundle(codebook[truth], keys, weights))
    gc.disable()  # A trial is timed only once, and a garbage collection can outlast a small one.
    try:
        found, seconds = bench.timed(partial(decoder, layer, c, keys, codebook, weights))
    finally:
        gc.enable()
    return float((found != truth).float().mean()), seconds / bundles


def run(bench: Bench) -> None:
    _errors_and_times(bench)
    _distortions(bench)
    _confidence(bench)


def run_limits(bench: Bench) -> None:
    _noise_tolerance(bench)
    _plot_against_pairs(bench)
    bundles, words = (2, 500) if bench.quick else (1000, 50_000)
    large = partial(
        _trial, bench, _lookup, vsa.OctonionBind(384), bench.randn(words, 384), 20, bundles
    )
    memory = bench.peak_mebibytes(large)
    print_table([f"peak MiB, {bundles:,} bundles of 20 pairs, {words:,} words"], [[round(memory)]])


def _word_pieces(bench: Bench) -> Tensor:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    weights = load_file(
        hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "model.safetensors")
    )
    return weights["embeddings.word_embeddings.weight"][1996:].to(bench.device)


def _errors_and_times(bench: Bench) -> None:
    decaying = vsa.decode.capacity_weights(96, 256, 256, device=bench.device)
    cases: list[tuple[str, Tensor, int, Tensor | None]] = [
        ("", bench.randn(5000, 96), 5, None),
        ("", bench.randn(5000, 96), 8, None),
        ("", bench.randn(5000, 384), 36, None),
        ("", bench.randn(256, 256), 40, None),
        ("", bench.randn(256, 256), 44, None),
        (", `capacity_weights`", bench.randn(256, 256), 96, decaying),
    ]
    if not bench.quick:
        try:
            cases.append((", all-MiniLM-L6-v2", _word_pieces(bench), 20, None))
        except Exception as error:  # There is no network, or the text extra is not installed.
            print(f"Leaving out all-MiniLM-L6-v2: {error}")
    rows = []
    _trial(bench, _lookup, vsa.OctonionBind(96), cases[0][1], 5, 1000)  # Warms the allocator.
    for note, codebook, pairs, weights in cases:
        words, dim = codebook.shape
        shape = vsa.OctonionBind(dim), codebook, pairs, 1000
        trials = [_trial(bench, _one_at_a_time, *shape) for _ in range(3)]
        baseline, baseline_time = sorted(trials)[1]
        wrong, seconds = _trial(bench, _lookup, *shape, weights)
        times = duration(seconds), f"{seconds / baseline_time:.1f}"
        rows.append([f"{dim}, {words:,}, {pairs}{note}", f"{baseline:.0%}", f"{wrong:.2%}", *times])
    header = ["dim, words, pairs", "wrong words: `Cleanup`", "`lookup`"]
    header += ["`lookup`'s time per bundle", "time, `lookup` / `Cleanup`"]
    print_table(header, rows)


def _distortions(bench: Bench) -> None:
    """Accuracy when the bundle is distorted, or the keys are correlated, repeated or missing."""
    layer, codebook, pairs = vsa.OctonionBind(512), bench.randn(1000, 512), 24
    bundles = 2 if bench.quick else 100
    truth = torch.randint(1000, (bundles, pairs), device=bench.device)
    keys = bench.randn(bundles, pairs, 512)
    c = layer.bundle(codebook[truth], keys)
    filled = bench.randn(bundles, pairs) > 0
    angles = torch.arange(pairs)[:, None] * 10_000 ** -torch.arange(0, 1, 1 / 256)
    waves = torch.stack([angles.sin(), angles.cos()], -1).flatten(1).to(bench.device)
    repeated = keys[:, :12].repeat(1, 2, 1)
    half_full = F.normalize(layer.bundle(codebook[truth], keys, filled), dim=-1)
    cases = {
        "`F.normalize(c, dim=-1)`": (F.normalize(c, dim=-1), keys, truth),
        "`c / 24`": (c / pairs, keys, truth),
        "`F.layer_norm(c, (512,))`": (F.layer_norm(c, (512,)), keys, truth),
        "`c.sign()`": (c.sign(), keys, truth),
        "`c.relu()`": (c.relu(), keys, truth),
        "noise as strong as `c`": (c + c.std() * torch.randn_like(c), keys, truth),
        "half the keys are not given": (c, keys[:, :12], truth[:, :12]),
        "sinusoidal position keys": (layer.bundle(codebook[truth], waves), waves, truth),
        "each key is used twice": (layer.bundle(codebook[truth], repeated), repeated, truth),
        "half empty, normalised, `absent=True`": (half_full, keys, truth.where(filled, -1)),
    }
    rows = []
    for name, (given, asked, wanted) in cases.items():
        estimates = layer.unbind_a(given.unsqueeze(-2), asked)
        baselines = (vsa.Cleanup(codebook, metric)(estimates) for metric in ("dot", "cosine"))
        absent = bool((wanted < 0).any())
        found = vsa.decode.lookup(layer, given, asked, codebook, absent=absent, progress=False)
        baseline = max(float((indices == wanted).float().mean()) for indices in baselines)
        rows.append([name, f"{baseline:.1%}", *_accuracies(found, wanted)])
    print_table(["input", "`Cleanup`'s accuracy", *_ACCURACY_HEADER], rows)


def _accuracies(found: vsa.decode.Lookup, truth: Tensor) -> list[str]:
    """The accuracy, the fraction of confident answers, and the accuracy among those."""
    right, confident = found.indices == truth, found.confidence > _CONFIDENT
    outcomes = right, confident, right[confident]
    return [f"{x.float().mean():.1%}" if x.numel() else "" for x in outcomes]


def _confidence(bench: Bench) -> None:
    """Calibration under correlated noise. At least 97% of confident answers should be correct."""
    bundles, rows = 2 if bench.quick else 200, []

    def read(name: str, layer: vsa.Binding, codebook: Tensor, keys: Tensor) -> None:
        truth = torch.randint(len(codebook), keys.shape[:2], device=bench.device)
        c = layer.bundle(codebook[truth], keys)
        damaged = {
            "layer norm": F.layer_norm(c, c.shape[-1:]),
            "sign": c.sign(),
            "noise": c + 0.5 * c.std() * torch.randn_like(c),
        }
        for damage, given in damaged.items():
            found = vsa.decode.lookup(layer, given, keys, codebook, progress=False)
            rows.append([f"{name}, {damage}", *_accuracies(found, truth)])

    for decades in (1, 2, 4):
        rotation = torch.linalg.qr(bench.randn(48, 48)).Q
        mixing = torch.logspace(0, -decades, 48, device=bench.device)[:, None] * rotation
        dense = vsa.QuadraticBind(bench.randn(48, 48, 48) @ mixing)
        name = f"dense, condition number {10**decades:,}"
        read(name, dense, bench.randn(100, 48), bench.randn(bundles, 3, 48))
    for pairs in (3, 8):
        codebook, keys = bench.randn(100, 144).abs(), bench.randn(bundles // 2, pairs, 144).abs()
        read(f"{pairs} positive keys and words", vsa.OctonionBind(144), codebook, keys)
    print_table(["input", *_ACCURACY_HEADER], rows)


def _noise_tolerance(bench: Bench) -> None:
    """The word error rate with `capacity_weights`, whose weak pairs are sensitive to noise."""

    def noisy(level: float) -> Callable[[Tensor], Tensor]:
        return lambda c: c + level * c.std() * torch.randn_like(c)

    damages: dict[str, Callable[[Tensor], Tensor]] = {
        "float32": torch.clone,
        "float16": Tensor.half,
        "bfloat16": Tensor.bfloat16,
        **{f"{level:.0%} noise": noisy(level) for level in (0.01, 0.1, 0.3)},
    }
    layer, codebook = vsa.OctonionBind(256), bench.randn(256, 256)
    rows = []
    counts = (32,) if bench.quick else (32, 64, 96, 160, 200)
    for pairs, weighted in ((32, False), *((pairs, True) for pairs in counts)):
        weights = vsa.decode.capacity_weights(pairs, 256, 256, device=bench.device)
        weights = weights if weighted else torch.ones_like(weights)
        trial = partial(_trial, bench, _lookup, layer, codebook, pairs, 20, weights)
        cells = [f"{trial(damage)[0]:.1%}" for damage in damages.values()]
        rows.append([pairs, f"{weights[0] / weights[-1]:,.0f}", *cells])
    print("\nWrong words after rounding the bundle or adding noise to it:")
    print_table(["pairs", "largest weight / smallest", *damages], rows)


def _plot_against_pairs(bench: Bench) -> None:
    counts = [4, 8] if bench.quick else [4, 8, 16, 24, 32, 40, 44, 48, 56, 72, 96]
    codebook = bench.randn(256, 256)
    layers = [vsa.OctonionBind(256), vsa.HRRBind(256), vsa.VTBBind(256), vsa.HadamardBind(256)]
    decoders: dict[str, Decoder] = {
        "unbind, Cleanup": _one_at_a_time,
        "least_squares, Cleanup": _least_squares,
        "lookup": _lookup,
        "lookup, capacity_weights": _lookup,
    }
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    grid = figure.subplots(2, len(layers), sharex=True, sharey="row")
    for (top, bottom), layer in zip(grid.T, layers, strict=True):
        for name, decoder in decoders.items():
            points = []
            _trial(bench, decoder, layer, codebook, counts[0], 2)  # A first call loads libraries.
            for pairs in counts:
                weights = vsa.decode.capacity_weights(pairs, 256, 256, device=bench.device)
                used = weights if name.endswith("weights") else None
                points.append(_trial(bench, decoder, layer, codebook, pairs, 20, used))
            top.plot(counts, [100 * wrong for wrong, _ in points], ".-", label=name)
            bottom.semilogy(counts, [1000 * seconds for _, seconds in points], ".-")
        top.set_title(type(layer).__name__)
        bottom.set_xlabel("pairs (dim 256, 256 words)")
    grid[0, 0].set_ylabel("wrong words, %")
    grid[1, 0].set_ylabel("milliseconds per bundle")
    legend = grid[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    bench.save(figure, "decoding.png")
