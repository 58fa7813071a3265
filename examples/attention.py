"""Attention by binding, as in Hrrformer (Alam et al., arXiv:2305.19534), on a test of recall.

Each head binds every value to its key and sums the results. A query unbinds that one bundle, so
time is linear in the length, and a stream needs a state of fixed size.
"""

import statistics
from collections.abc import Callable

import _shared
import torch
from torch import Tensor, nn

import torch_vsa as vsa

WORDS, FEATURES, HEAD, BATCH = 64, 128, 64, 64


class BindingAttention(nn.Module):
    """Self-attention on ``(..., steps, features)``. The mask is true at the steps that count."""

    def __init__(self, features: int, heads: int, layer: vsa.Binding, causal: bool = True) -> None:
        super().__init__()
        self.heads, self.layer, self.causal = heads, layer, causal
        self.sizes = [layer.key_dim, layer.key_dim, layer.dim]
        self.project = nn.Linear(features, heads * sum(self.sizes))
        self.out = nn.Linear(heads * layer.dim, features)

    def forward(
        self, x: Tensor, state: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The output, and the bundles so far, ``(..., heads, bound_dim)``, to carry on from."""
        if mask is not None:
            x = x.where(mask.bool().unsqueeze(-1), 0)
        queries, keys, values = (
            self.project(x).unflatten(-1, (self.heads, -1)).split(self.sizes, -1)
        )
        bound = self.layer.bind(values, keys)
        bound = bound.to(torch.promote_types(bound.dtype, torch.float32))  # For the long sums.
        if mask is not None:
            bound = bound * mask[..., None, None]
        earlier = bound.new_zeros(bound.shape[-2:]) if state is None else state
        state = earlier + bound.sum(-3)
        bundles = earlier.unsqueeze(-3) + bound.cumsum(-3) if self.causal else state.unsqueeze(-3)
        found = self.layer.unbind_a(bundles, queries)
        found = nn.functional.rms_norm(found, found.shape[-1:])  # A bundle grows with its length.
        return self.out(found.flatten(-2).to(x.dtype)), state


class SoftmaxAttention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attention = nn.MultiheadAttention(FEATURES, FEATURES // HEAD, batch_first=True)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        later = torch.ones(x.shape[1], x.shape[1], dtype=torch.bool).triu(1)
        return self.attention(x, x, x, need_weights=False, attn_mask=later)


MODELS: dict[str, Callable[[], nn.Module]] = {
    "octonion, bound_dim 256": lambda: BindingAttention(FEATURES, 1, vsa.OctonionBind(HEAD, 256)),
    "HRR, bound_dim 256": lambda: BindingAttention(FEATURES, 1, vsa.HRRBind(HEAD, 256)),
    "octonion": lambda: BindingAttention(FEATURES, 1, vsa.OctonionBind(HEAD)),
    "HRR": lambda: BindingAttention(FEATURES, 1, vsa.HRRBind(HEAD)),
    "octonion, four heads": lambda: BindingAttention(FEATURES, 4, vsa.OctonionBind(HEAD)),
    "softmax, two heads": SoftmaxAttention,
}


class Recaller(nn.Module):
    """Reads pairs of words, and then each pair's first word, to which it answers the second."""

    def __init__(self, attention: nn.Module) -> None:
        super().__init__()
        self.keys, self.values, self.queries = (nn.Embedding(WORDS, FEATURES) for _ in range(3))
        self.attention, self.answer = attention, nn.Linear(FEATURES, WORDS)

    def forward(self, keys: Tensor, values: Tensor) -> Tensor:
        x = torch.cat([self.keys(keys) + self.values(values), self.queries(keys)], 1)
        return self.answer(self.attention(x)[0][:, keys.shape[1] :])


def draw(sequences: int, pairs: int) -> tuple[Tensor, Tensor]:
    return torch.rand(sequences, WORDS).topk(pairs).indices, torch.randint(
        WORDS, (sequences, pairs)
    )


def recall(make: Callable[[], nn.Module], pairs: int, updates: int, seed: int) -> float:
    torch.manual_seed(seed)
    model = Recaller(make())

    def loss(_: int) -> Tensor:
        keys, values = draw(BATCH, pairs)
        return nn.functional.cross_entropy(model(keys, values).flatten(0, 1), values.flatten())

    _shared.fit(model, loss, updates, rate=0.02)
    keys, values = draw(1000, pairs)
    return (model(keys, values).argmax(-1) == values).float().mean().item()


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("--pairs", type=int, default=8, choices=range(1, WORDS + 1), metavar="N")
    args = parser.parse_args()
    updates, seeds = (10, 1) if args.quick else (2000, 3)
    rows = []
    for name, make in MODELS.items():
        found = statistics.median(recall(make, args.pairs, updates, seed) for seed in range(seeds))
        rows.append([name, f"{sum(x.numel() for x in make().parameters()):,}", f"{found:.1%}"])
    print(f"{args.pairs} pairs of {WORDS} words, and heads of {HEAD} numbers:")
    _shared.print_table(["attention", "parameters", "recall"], rows)


if __name__ == "__main__":
    main()
