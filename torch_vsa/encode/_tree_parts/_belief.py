"""How likely each tree is, given the evidence for each symbol at each place.

The prior grows a tree from its root. A place holds one symbol, a number, a list or a dict. A number
or list goes on with a fixed chance, and a dict has each key with a small one. So the sum over trees
is one pass up, and each symbol's probability one pass down. Evidence is a log-likelihood ratio,
and a place that has not been looked at has none.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ._nodes import (
    CHARACTERS,
    CONSTANTS,
    EMPTY_DICT,
    LIST,
    MAX_CHARACTERS,
    Mark,
    Step,
    character_mark,
    constant_mark,
    key_mark,
)
from ._tuning import CONSTANT, DICT_OR_LIST, GO_ON, KEYS_PER_DICT, NUMBER, WORD

_SINGLE, _NUMBER, _LIST, _DICT = range(4)
_LOG_CONTAINER, _LOG_GO_ON, _LOG_END = map(math.log, (DICT_OR_LIST, GO_ON, 1 - GO_ON))
# The prior of a number is _LOG_NUMBER, plus _LOG_CHARACTER for each character.
_LOG_CHARACTER = _LOG_GO_ON - math.log(len(CHARACTERS))
_LOG_NUMBER = math.log(NUMBER) + _LOG_END - _LOG_GO_ON

# A place holds at most one symbol: a word, or one of these. It may hold many parts.
SYMBOL_MARKS = [*map(constant_mark, CONSTANTS), EMPTY_DICT, LIST]
_SYMBOL_TEXTS = [*CONSTANTS, "{}"]


def part_marks(names: Sequence[str]) -> list[Mark]:
    characters = (character_mark(n, x) for n in range(MAX_CHARACTERS) for x in CHARACTERS)
    return [*map(key_mark, names), *characters]


@dataclass(eq=False)
class Place:
    """A path that may be in the tree. All chances are unconditional."""

    step: Step = 0
    depth: int = 0
    row: int = -1  # In the tensors of the latest round.
    items: list["Place"] = field(default_factory=list)
    entries: dict[int, "Place"] = field(default_factory=dict)  # By the key's row in the vocabulary.
    chance: float = 1.0
    at_least: list[float] = field(default_factory=list)  # The chance of a list of 0, 1, ... or more

    def children(self) -> list["Place"]:
        return [*self.items, *self.entries.values()]


class Belief:
    """`places` come parents first. Their chances are updated.

    `symbols` has a row of evidence for each place, and a column for each word and `SYMBOL_MARKS`.
    `parts` has one for the first of `part_marks`. The attributes of those names are probabilities.
    """

    def __init__(self, places: Sequence[Place], symbols: Tensor, parts: Tensor) -> None:
        words = symbols.shape[1] - len(SYMBOL_MARKS)
        keys, characters = parts[:, :words], parts[:, words:].unflatten(1, (-1, len(CHARACTERS)))
        self._log_key_odds = math.log(KEYS_PER_DICT / max(words, 1))
        self._log_any_key = _log_expm1(max(words, 1) * _softplus(self._log_key_odds))
        self._root = places[0]

        self._single_prior = symbols.new_full((symbols.shape[1] - 1,), math.log(CONSTANT))
        self._single_prior[:words] = math.log(WORD / max(words, 1))
        self._singles, single = _softmax(symbols[:, :-1] + self._single_prior)
        self._characters, each = _softmax(characters)
        # A column for each length of a number, from 1.
        self._numbers, number = _softmax((each + _LOG_CHARACTER).cumsum(1) + _LOG_NUMBER)

        odds = keys + self._log_key_odds
        entries = [(place, key, child) for place in places for key, child in place.entries.items()]
        rows, columns = [place.row for place, _, _ in entries], [key for _, key, _ in entries]
        children = [child for _, _, child in entries]
        self._key_odds = dict(zip(children, odds[rows, columns].tolist(), strict=True))
        odds[rows, columns] = -math.inf
        unseen_keys = torch.nn.functional.softplus(odds).sum(1)
        self._pass_up(
            places, torch.stack([single, number, symbols[:, -1], unseen_keys], 1).tolist()
        )
        weights = symbols.new_tensor(self._pass_down(places))

        odds[rows, columns] = odds.new_tensor([self._entry_odds(child) for child in children])
        self.keys = (odds.sigmoid() * weights[:, _DICT:]).clamp(max=1)
        reaches = (self._numbers * weights[:, _NUMBER, None]).flip(1).cumsum(1).flip(1)
        self.longer_number = float(reaches[:, -1].max())
        spelled = self._characters * reaches[..., None]
        self.parts = torch.cat([self.keys, spelled.flatten(1)], 1)
        singles = self._singles * weights[:, _SINGLE, None]
        self.symbols = torch.cat([singles, weights[:, _LIST, None]], 1)

    def likeliest(self, names: Sequence[str]) -> tuple[Any, float]:
        """A tree of the likeliest choices, and minus the logarithm of its prior."""
        costs = []

        def build(place: Place) -> Any:
            kinds = self._kinds[place]
            if not place.entries:
                kinds = kinds[:_DICT]
            kind = kinds.index(max(kinds))
            if kind == _SINGLE:
                best = int(self._singles[place.row].argmax())
                costs.append(-float(self._single_prior[best]))
                is_word = best < len(names)
                return names[best] if is_word else json.loads(_SYMBOL_TEXTS[best - len(names)])
            if kind == _NUMBER:
                length = int(self._numbers[place.row].argmax()) + 1
                costs.append(-length * _LOG_CHARACTER - _LOG_NUMBER)
                return _number(self._characters[place.row, :length].argmax(1).tolist())
            costs.append(-_LOG_CONTAINER)
            if kind == _LIST:
                length = self._lengths[place].index(max(self._lengths[place]))
                costs.append(-length * _LOG_GO_ON - _LOG_END)
                return [build(item) for item in place.items[:length]]
            entries = place.entries.values()
            chosen = [child for child in entries if self._entry_odds(child) > 0]
            chosen = chosen or [max(entries, key=self._entry_odds)]
            costs.append(self._log_any_key - len(chosen) * self._log_key_odds)
            return {child.step: build(child) for child in sorted(chosen, key=lambda x: x.step)}

        return build(self._root), sum(costs)

    def _entry_odds(self, child: Place) -> float:
        return self._key_odds[child] + self._evidence[child]

    def _pass_up(self, places: Sequence[Place], sums: list[list[float]]) -> None:
        self._evidence: dict[Place, float] = {}  # For all that lies at and below a place.
        self._kinds: dict[Place, list[float]] = {}
        self._lengths: dict[Place, list[float]] = {}
        self._all_keys: dict[Place, float] = {}
        for place in reversed(places):
            single, number, list_mark, unseen_keys = sums[place.row]
            steps = (self._evidence[item] + _LOG_GO_ON for item in place.items)
            *shorter, rest = accumulate(steps, initial=0.0)
            lengths = self._lengths[place] = [*(x + _LOG_END for x in shorter), rest]
            keys = self._all_keys[place] = unseen_keys + sum(
                _softplus(self._entry_odds(child)) for child in place.entries.values()
            )
            as_list = _LOG_CONTAINER + list_mark + _log_sum(lengths)
            as_dict = _LOG_CONTAINER + _log_expm1(keys) - self._log_any_key
            self._kinds[place] = [single, number, as_list, as_dict]
            self._evidence[place] = _log_sum(self._kinds[place])

    def _pass_down(self, places: Sequence[Place]) -> list[list[float]]:
        """The chance of each kind at each place. A dict's is the factor on its keys' chances."""
        weights = []
        for place in places:
            kinds = [place.chance * share for share in _shares(self._kinds[place])]
            lengths = [kinds[_LIST] * share for share in _shares(self._lengths[place])]
            place.at_least = list(accumulate(reversed(lengths)))[::-1]
            for item, chance in zip(place.items, place.at_least[1:], strict=True):
                item.chance = chance
            kinds[_DICT] /= max(-math.expm1(-self._all_keys[place]), 1e-30)
            for child in place.entries.values():
                child.chance = kinds[_DICT] * math.exp(-_softplus(-self._entry_odds(child)))
            weights.append(kinds)
        return weights


def _number(characters: list[int]) -> float | None:
    """None for a misreading that spells no finite number. The residual shows it."""
    try:
        number: float = json.loads("".join(CHARACTERS[n] for n in characters))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _softmax(logs: Tensor) -> tuple[Tensor, Tensor]:
    """And the logsumexp, which by itself is slow on very unlikely entries."""
    shares = logs.softmax(-1)
    return shares, logs.amax(-1) - shares.amax(-1).log()


def _softplus(x: float) -> float:
    return max(x, 0) + math.log1p(math.exp(-abs(x)))


def _log_expm1(x: float) -> float:
    return x + math.log(-math.expm1(-x)) if x > 0 else -math.inf


def _log_sum(logs: list[float]) -> float:
    top = max(logs)
    return top + math.log(sum(math.exp(x - top) for x in logs))


def _shares(logs: list[float]) -> list[float]:
    total = _log_sum(logs)
    return [math.exp(x - total) for x in logs]
