"""The posterior over trees, given the evidence for each symbol at each candidate path.

The prior generates a tree from its root. Each path holds one of four kinds of value: a single
symbol (a word, a constant or an empty dict), a number, a list or a dict. Numbers and lists have
geometrically distributed lengths, and a dict has each key with a small probability. The prior
factorises along the tree, so belief propagation applies: an upward pass sums over all trees, and a
downward pass gives the marginal probability of each symbol.

Evidence is a log-likelihood ratio. It is zero for every path that is not a candidate.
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

# The prior probability that a path holds a value of each kind.
_P_WORD = 0.5  # All words share this.
_P_NUMBER = 0.02
_P_CONSTANT = 0.01  # For each of true, false, null and the empty dict.
_P_CONTAINER = 0.22  # For a list, and again for a dict that has keys.
# The prior probability that a list has one more item, or a number one more character.
_P_CONTINUE = 0.7
# Divided by the number of words, this is the prior odds that a dict has a given key.
_KEYS_PER_DICT = 1.5

_LOG_CONTAINER, _LOG_CONTINUE, _LOG_END = map(
    math.log, (_P_CONTAINER, _P_CONTINUE, 1 - _P_CONTINUE)
)
# The log-prior of a number is _LOG_NUMBER, plus _LOG_CHARACTER for each character.
_LOG_CHARACTER = _LOG_CONTINUE - math.log(len(CHARACTERS))
_LOG_NUMBER = math.log(_P_NUMBER) + _LOG_END - _LOG_CONTINUE

_SINGLE, _NUMBER, _LIST, _DICT = range(4)  # The four kinds of value.

SYMBOL_MARKS = [*map(constant_mark, CONSTANTS), EMPTY_DICT, LIST]
_SYMBOL_TEXTS = [*CONSTANTS, "{}"]


def part_marks(names: Sequence[str]) -> list[Mark]:
    """The mark of each word as a key, and then of each character at each position of a number."""
    characters = (character_mark(n, x) for n in range(MAX_CHARACTERS) for x in CHARACTERS)
    return [*map(key_mark, names), *characters]


@dataclass(eq=False)
class CandidatePath:
    """A path that may be in the tree. Its probabilities are not conditioned on its parent."""

    step: Step = 0  # The key or list position that leads here from the parent.
    depth: int = 0
    row: int = -1  # Its row in the tensors of the latest round, or -1 if it is new.
    items: list["CandidatePath"] = field(default_factory=list)  # The children, if it is a list.
    # The children if it is a dict, by the row of each key in the vocabulary.
    entries: dict[int, "CandidatePath"] = field(default_factory=dict)
    probability: float = 1.0  # The probability that the tree has this path.
    # Entry n is the probability that this path holds a list of at least n items.
    length_at_least: list[float] = field(default_factory=list)

    def children(self) -> list["CandidatePath"]:
        return [*self.items, *self.entries.values()]


class TreePosterior:
    """Computes the marginal probabilities, and stores each path's own in its `CandidatePath`.

    The nodes at a path fall into two groups. `symbols` are mutually exclusive: a path has at most
    one word or one of `SYMBOL_MARKS`. `parts` are the keys of a dict and the characters of a
    number, of which a path may have many.

    Args:
        paths: The candidates, with parents before their children.
        symbols: Evidence, with a row for each path, and a column for each word and then for each of
            `SYMBOL_MARKS`.
        parts: Evidence, with a row for each path, and a column for each of `part_marks`. The later
            positions of a number may be left out.

    Attributes:
        symbols: The probability of each symbol, in the shape of its evidence.
        parts: The probability of each part, in the shape of its evidence.
        keys: The columns of `parts` that belong to keys.
        longer_number: The largest probability, over all paths, that a number reaches the last
            position in `parts`, and so may be longer.
    """

    def __init__(self, paths: Sequence[CandidatePath], symbols: Tensor, parts: Tensor) -> None:
        words = symbols.shape[1] - len(SYMBOL_MARKS)
        keys, characters = parts[:, :words], parts[:, words:].unflatten(1, (-1, len(CHARACTERS)))
        self._prior_key_log_odds = math.log(_KEYS_PER_DICT / max(words, 1))
        # The logarithm of the prior odds, summed over all non-empty sets of keys.
        self._dict_normalizer = _log_expm1(max(words, 1) * _softplus(self._prior_key_log_odds))
        self._root = paths[0]

        self._single_prior = symbols.new_full((symbols.shape[1] - 1,), math.log(_P_CONSTANT))
        self._single_prior[:words] = math.log(_P_WORD / max(words, 1))
        self._singles, single = _softmax_and_logsumexp(symbols[:, :-1] + self._single_prior)
        self._characters, each = _softmax_and_logsumexp(characters)
        # Column n is the probability that a number has n + 1 characters.
        self._numbers, number = _softmax_and_logsumexp(
            (each + _LOG_CHARACTER).cumsum(1) + _LOG_NUMBER
        )

        # Keys with a candidate child also count that child's evidence, in `_pass_up`. All other
        # keys are summed here at once.
        log_odds = keys + self._prior_key_log_odds
        entries = [(path, key, child) for path in paths for key, child in path.entries.items()]
        rows, columns = [path.row for path, _, _ in entries], [key for _, key, _ in entries]
        children = [child for _, _, child in entries]
        self._key_log_odds = dict(zip(children, log_odds[rows, columns].tolist(), strict=True))
        log_odds[rows, columns] = -math.inf
        other_keys = torch.nn.functional.softplus(log_odds).sum(1)
        self._pass_up(paths, torch.stack([single, number, symbols[:, -1], other_keys], 1).tolist())
        weights = symbols.new_tensor(self._pass_down(paths))

        log_odds[rows, columns] = log_odds.new_tensor(
            [self._entry_log_odds(child) for child in children]
        )
        self.keys = (log_odds.sigmoid() * weights[:, _DICT:]).clamp(max=1)
        reaches = (self._numbers * weights[:, _NUMBER, None]).flip(1).cumsum(1).flip(1)
        self.longer_number = float(reaches[:, -1].max())
        spelled = self._characters * reaches[..., None]
        self.parts = torch.cat([self.keys, spelled.flatten(1)], 1)
        singles = self._singles * weights[:, _SINGLE, None]
        self.symbols = torch.cat([singles, weights[:, _LIST, None]], 1)

    def likeliest(self, names: Sequence[str]) -> tuple[Any, float]:
        """The tree that takes the likeliest choice at each path, and its negative log-prior."""
        costs = []

        def build(path: CandidatePath) -> Any:
            kinds = self._kinds[path]
            if not path.entries:
                kinds = kinds[:_DICT]
            kind = kinds.index(max(kinds))
            if kind == _SINGLE:
                best = int(self._singles[path.row].argmax())
                costs.append(-float(self._single_prior[best]))
                is_word = best < len(names)
                return names[best] if is_word else json.loads(_SYMBOL_TEXTS[best - len(names)])
            if kind == _NUMBER:
                length = int(self._numbers[path.row].argmax()) + 1
                costs.append(-length * _LOG_CHARACTER - _LOG_NUMBER)
                return _parse_number(self._characters[path.row, :length].argmax(1).tolist())
            costs.append(-_LOG_CONTAINER)
            if kind == _LIST:
                length = self._lengths[path].index(max(self._lengths[path]))
                costs.append(-length * _LOG_CONTINUE - _LOG_END)
                return [build(item) for item in path.items[:length]]
            entries = path.entries.values()
            chosen = [child for child in entries if self._entry_log_odds(child) > 0]
            chosen = chosen or [max(entries, key=self._entry_log_odds)]
            costs.append(self._dict_normalizer - len(chosen) * self._prior_key_log_odds)
            return {child.step: build(child) for child in sorted(chosen, key=lambda x: x.step)}

        return build(self._root), sum(costs)

    def _entry_log_odds(self, child: CandidatePath) -> float:
        """The log-odds that a dict has this child, from the evidence for its key and value."""
        return self._key_log_odds[child] + self._evidence[child]

    def _pass_up(self, paths: Sequence[CandidatePath], sums: list[list[float]]) -> None:
        """Sums over all values that each path may hold, from the leaves up, in logarithms."""
        self._evidence: dict[CandidatePath, float] = {}  # The sum over all values.
        self._kinds: dict[CandidatePath, list[float]] = {}  # One sum for each kind.
        self._lengths: dict[CandidatePath, list[float]] = {}  # One for each length of a list.
        self._log_key_sums: dict[CandidatePath, float] = {}  # The sum over all sets of keys.
        for path in reversed(paths):
            single, number, list_mark, other_keys = sums[path.row]
            steps = (self._evidence[item] + _LOG_CONTINUE for item in path.items)
            *shorter, rest = accumulate(steps, initial=0.0)
            lengths = self._lengths[path] = [*(x + _LOG_END for x in shorter), rest]
            keys = self._log_key_sums[path] = other_keys + sum(
                _softplus(self._entry_log_odds(child)) for child in path.entries.values()
            )
            as_list = _LOG_CONTAINER + list_mark + _logsumexp(lengths)
            as_dict = _LOG_CONTAINER + _log_expm1(keys) - self._dict_normalizer
            self._kinds[path] = [single, number, as_list, as_dict]
            self._evidence[path] = _logsumexp(self._kinds[path])

    def _pass_down(self, paths: Sequence[CandidatePath]) -> list[list[float]]:
        """The probability of each kind at each path, from the root down.

        Keys are independent, except that a dict must have at least one. So the probability of a
        dict is returned divided by that of getting at least one key. Multiplying this by the
        sigmoid of a key's log-odds gives the key's marginal probability.
        """
        weights = []
        for path in paths:
            kinds = [path.probability * share for share in _softmax(self._kinds[path])]
            lengths = [kinds[_LIST] * share for share in _softmax(self._lengths[path])]
            path.length_at_least = list(accumulate(reversed(lengths)))[::-1]
            for item, probability in zip(path.items, path.length_at_least[1:], strict=True):
                item.probability = probability
            kinds[_DICT] /= max(-math.expm1(-self._log_key_sums[path]), 1e-30)
            for child in path.entries.values():
                child.probability = kinds[_DICT] * math.exp(
                    -_softplus(-self._entry_log_odds(child))
                )
            weights.append(kinds)
        return weights


def _parse_number(characters: list[int]) -> float | None:
    """Returns None if the characters spell no finite number. The residual then shows the error."""
    try:
        number: float = json.loads("".join(CHARACTERS[n] for n in characters))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _softmax_and_logsumexp(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Gets logsumexp from the softmax, since `torch.logsumexp` is slow on very low entries."""
    shares = logs.softmax(-1)
    return shares, logs.amax(-1) - shares.amax(-1).log()


def _softplus(x: float) -> float:
    return max(x, 0) + math.log1p(math.exp(-abs(x)))


def _log_expm1(x: float) -> float:
    return x + math.log(-math.expm1(-x)) if x > 0 else -math.inf


def _logsumexp(logs: list[float]) -> float:
    top = max(logs)
    return top + math.log(sum(math.exp(x - top) for x in logs))


def _softmax(logs: list[float]) -> list[float]:
    total = _logsumexp(logs)
    return [math.exp(x - total) for x in logs]
