"""Can a binding that is learned on real word embeddings beat the octonion?

Values are word-piece embeddings and keys are Gaussian. Errors are measured on held-out words.
"""

import tempfile
from pathlib import Path

import _minilm
import _shared
import torch
from matplotlib.figure import Figure

from torch_vsa.training import config, train


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("--model", default=_minilm.MODEL, help="default: %(default)s")
    parser.add_argument("--pairs", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--block", type=int, default=16, help="default: %(default)s")
    args = parser.parse_args()

    words = _minilm.word_embeddings(args.model)[_minilm.FIRST_WORD :]
    cfg = config("data=vectors", f"L={args.pairs}", f"block={args.block}")
    if args.quick:
        words, cfg.steps = words[:, :16], 100
    with tempfile.TemporaryDirectory() as scratch:
        cfg.data.path = str(Path(scratch) / "words.pt")
        torch.save(words.clone(), cfg.data.path)
        result = train(cfg, args.output / "learned_on_embeddings")

    errors = {"learned": [result["error_a"], result["error_b"]], **result["baselines"]}
    ranking = sorted(errors, key=lambda name: sum(errors[name]))
    baselines = {"octonion": "the octonion", "octonion_both": "the octonion with linear maps"}
    for name, description in baselines.items():
        lead = (sum(errors[name]) - sum(errors["learned"])) / 2
        verb = "beats" if lead > 0 else "trails"
        print(f"The learned binding {verb} {description} by {abs(lead):.4f} in mean error.")
    print(f"The lowest mean error belongs to: {ranking[0]}")

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for side, (marker, label) in enumerate([("o", "words (error_a)"), ("x", "keys (error_b)")]):
        axes.plot([errors[name][side] for name in ranking], ranking, marker, label=label)
    axes.set(xlabel="error on held-out words, relative to their variance")
    axes.set_title(f"{args.pairs} pairs, {result['N']} dimensions; best mean first")
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    _shared.save(figure, args.output / "learned_on_embeddings.png")


if __name__ == "__main__":
    main()
