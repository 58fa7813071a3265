"""The games, the peer and the recipe in the examples on sequences."""

import importlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import ROOT
from torch.testing import assert_close

import torch_vsa as vsa


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


@pytest.mark.parametrize(
    ("game", "tokens", "states"),
    [("swaps", 21, 5040), ("resets", 11, 120), ("permutations", 32, 120), ("even", 59, 60)],
)
def test_a_game_has_distinct_moves_and_reaches_every_state(load, game, tokens, states):
    cups = load("_cups")
    moves = cups.GAMES[game][1]()
    assert len(np.unique(moves, axis=0)) == len(moves) == tokens
    _, places = cups.play(moves, 2000, 60, np.random.default_rng(0))
    assert len(np.unique(places.flatten(0, 1) @ 7 ** torch.arange(places.shape[-1]))) == states


def test_the_places_are_those_of_cups_on_a_table(load):
    cups = load("_cups")
    tokens, places = cups.play(cups.swaps_and_reset(3), 1, 50, np.random.default_rng(0))
    table = [0, 1, 2]
    for token, found in zip(tokens[0], places[0].tolist(), strict=True):
        if token == 3:
            table.sort()
        else:
            i, j = [(0, 1), (0, 2), (1, 2)][token]
            table[i], table[j] = table[j], table[i]
        assert found == [table.index(cup) for cup in range(3)]


@pytest.mark.parametrize(("name", "follows"), [("octonion", True), ("complex", False)])
def test_only_a_binding_that_does_not_commute_learns_to_follow_swaps(load, name, follows):
    tracking, moves = load("state_tracking"), load("_cups").swaps(4)
    recipe = replace(tracking.RECIPES[name], updates=150, longest=8)
    share = tracking.accuracy(tracking.train(recipe, moves, seed=0), moves, 64, 32)[-1]
    assert share > 0.95 if follows else share < 0.3


def test_delta_product_multiplies_by_householder_matrices(load):
    rnn, x = load("_delta_product").DeltaProduct(3, 2, 4, reflections=2), torch.randn(5, 3)
    states, _ = rnn(x[None])
    for head, state in enumerate(rnn.initial):
        for step, found in zip(x, states[0].view(5, 2, 4, 4)[:, head], strict=True):
            keys, values = (each(step).view(2, 2, 4)[:, head] for each in (rnn.keys, rnn.values))
            betas = (2.2 * rnn.betas(step).view(2, 2)[:, head].sigmoid()).clamp(max=2)
            state = state * min(1, 1.1 * rnn.gates(step)[head].sigmoid())
            for k, v, beta in zip(keys / keys.norm(dim=1)[:, None], values, betas, strict=True):
                state = (torch.eye(4) - beta * k.outer(k)) @ state + beta * k.outer(v)
            assert_close(found, state)


@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize("layer", [vsa.OctonionBind(16, 32), vsa.HurwitzRadonBind(16, block=16)])
def test_attention_unbinds_each_query_from_the_pairs_that_it_may_see(load, layer, causal):
    attention, x = load("attention").BindingAttention(5, 3, layer, causal), torch.randn(2, 6, 5)
    mask = torch.tensor([[1, 1, 1, 1, 0, 0], [0, 1, 0, 1, 1, 1]]).bool()
    output, _ = attention(x.masked_fill(~mask[..., None], torch.nan), mask=mask)
    queries, keys, values = attention.project(x).view(2, 6, 3, -1).split(attention.sizes, -1)
    sees = mask[:, None] & torch.ones(6, 6).tril(0 if causal else 6).bool()
    P, Q, _ = layer.tensors()
    found = torch.einsum(
        "bts,ijk,bshi,bshj,mnk,bthn->bthm", sees.float(), P, values, keys, Q, queries
    )
    expected = attention.out((found / found.square().mean(-1, keepdim=True).sqrt()).flatten(-2))
    assert_close(output[mask], expected[mask], atol=1e-4, rtol=1e-4)


def test_attention_streams(load):
    attention, x = load("attention").BindingAttention(5, 2, vsa.HRRBind(8)), torch.randn(2, 7, 5)
    state, outputs = None, []
    for piece in x.split([1, 4, 2], 1):
        output, state = attention(piece, state)
        outputs.append(output)
    assert_close((torch.cat(outputs, 1), state), attention(x))


def test_the_example_on_attention(example):
    assert "softmax, two heads" in example("attention", "--quick")
