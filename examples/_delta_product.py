"""A naive DeltaProduct (Siems et al., arXiv:2502.10297), as a peer for state_tracking.py."""

import itertools

import torch
from torch import Tensor, nn


class DeltaProduct(nn.Module):
    """Each head's state is a matrix S. A token takes ``reflections`` steps of the delta rule.

    A step is ``S = S + beta k (v - k S)``, for a unit vector k. That is a reflection if beta is 2.
    It has two advantages of BindingRNN that the paper's layer lacks: beta and the forget gate can
    reach their limits exactly, and the output is the whole state, which starts from a learned one.
    """

    def __init__(self, features: int, heads: int, size: int, reflections: int) -> None:
        super().__init__()
        self.shape = reflections, heads, -1
        self.keys = nn.Linear(features, reflections * heads * size)
        self.values = nn.Linear(features, reflections * heads * size)
        self.betas = nn.Linear(features, reflections * heads)
        self.gates = nn.Linear(features, heads)
        self.initial = nn.Parameter(torch.randn(heads, size, size))
        with torch.no_grad():
            self.gates.bias.copy_(torch.linspace(0, 12, heads))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From ``(batch, steps, features)``, the flattened states and the last of them."""
        keys, values, betas = (
            linear(x).unflatten(-1, self.shape).flatten(1, 2)
            for linear in (self.keys, self.values, self.betas)
        )
        keys = nn.functional.normalize(keys, dim=-1)
        writes = (2.2 * betas.sigmoid()).clamp(max=2) * keys
        moves = zip(*(each.unbind(1) for each in (keys, writes, values)), strict=True)
        state: Tensor = self.initial
        states = []
        for gate in (1.1 * self.gates(x).sigmoid()).clamp(max=1).unbind(1):
            state = gate[..., None, None] * state
            for key, write, value in itertools.islice(moves, self.shape[0]):
                miss = value - (key.unsqueeze(-1) * state).sum(-2)
                state = torch.addcmul(state, write.unsqueeze(-1), miss.unsqueeze(-2))
            states.append(state.flatten(1))
        return torch.stack(states, 1), states[-1]
