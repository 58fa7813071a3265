"""``aggregate`` for any layer and device, one chunk of edges at a time.

A message is the bound vector of one edge. To save memory, the backward pass computes the messages
again instead of storing them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from ..._utils import _chunks, _dtypes, _sums, _tracing
from ..._utils._isolation import copy_with
from ...kernels._edges import NO_EDGE, check_range, is_edge
from ._arguments import Edges
from ._repeating import Sample, global_draws, repeatable

if TYPE_CHECKING:
    from .._binding import Binding

# This many edges are enough to show whether a user's bind is random, and cost little to bind again.
_SAMPLED_EDGES = 64


def aggregate(
    layer: "Binding", a: Tensor, b: Tensor, weights: Tensor | None, edges: Edges, growth: int = 1
) -> Tensor:
    """``growth`` says how much larger than its result the temporaries of ``bind`` are."""
    if _needs_plain_operations(a, b):
        return _at_once(layer, a, b, weights, edges)
    return _in_chunks(layer, a, b, weights, edges, growth)


def _needs_plain_operations(a: Tensor, b: Tensor) -> bool:
    """Whether a tracer, a transform or a tensor subclass rules out our chunked backward pass."""
    if _tracing.is_transformed_or_forward_mode():
        return True
    if _tracing.is_compiling():
        return _tracing.is_exporting()
    return not (_tracing.can_read(a) and _tracing.can_read(b))


def _at_once(
    layer: "Binding", a: Tensor, b: Tensor, weights: Tensor | None, edges: Edges
) -> Tensor:
    """Holds a message for every edge. Torch's own operators refuse an index out of range."""
    kept = is_edge(edges.indices()).unsqueeze(-1)
    source, kind, target = (x.long().masked_fill(x == NO_EDGE, 0) for x in edges.indices())
    x, y = a.index_select(-2, source), b.index_select(-2, kind)
    if weights is None or weights.dtype == torch.bool:
        messages = _messages(layer, x, y, kept if weights is None else kept & weights)
    else:
        messages = _messages(layer, x, y, kept) * torch.where(kept, weights, 0)
    wide = messages.to(_dtypes.at_least_single(messages.dtype))
    out = wide.new_zeros(*wide.shape[:-2], edges.size, layer.bound_dim)
    return out.scatter_add(-2, target.unsqueeze(-1).expand_as(wide), wide).to(messages.dtype)


def _messages(layer: "Binding", x: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
    if weights is None:
        return layer.bind(x, y)
    if weights.dtype != torch.bool:
        return layer.bind(x, y) * weights
    bound = layer.bind(torch.where(weights, x, 0), torch.where(weights, y, 0))
    return torch.where(weights, bound, 0)


@_tracing.uncompiled
def _in_chunks(
    layer: "Binding", a: Tensor, b: Tensor, weights: Tensor | None, edges: Edges, growth: int
) -> Tensor:
    check_range(edges.indices(), (a.shape[-2], b.shape[-2], edges.size))
    if getattr(parametrize, "_cache_enabled", 0):  # It would cache a tensor without gradients.
        return _at_once(layer, a, b, weights, edges)
    operands, learns = [a, b] if weights is None else [a, b, weights], torch.is_grad_enabled()
    is_plain = _is_ours(layer) and not (layer._modules or layer._forward_pre_hooks)
    probed = copy_with(layer, Tensor.detach) if learns and is_plain else layer
    like = _messages(probed, *(x.detach().narrow(-2, 0, 0) for x in operands))
    if is_plain and like.requires_grad:  # It trains a tensor that is not a parameter or a buffer.
        return _at_once(layer, a, b, weights, edges)
    plan, start = _Plan(layer, edges, weights, like.detach(), growth), None
    if learns:
        if not is_plain:
            start = _sum_what_may_not_repeat(plan, edges.indices(), operands)
            if not len(plan.order):
                return start.to(like.dtype)
        # The backward pass must bind as this call did, whatever happens to the layer meanwhile.
        plan.layer = copy_with(layer, lambda x: x)
    return _Sum.apply(plan, start, *edges.indices(), *operands, *_tensors_of(plan.layer))


def _is_ours(layer: "Binding") -> bool:
    """Whether `bind` is this package's. A user's may be nonlinear or random without saying so."""
    return "bind" not in vars(layer) and type(layer).bind.__module__.startswith("torch_vsa.")


def _tensors_of(layer: "Binding") -> list[Tensor]:
    return [*layer.parameters(), *layer.buffers()]


def _sum_what_may_not_repeat(
    plan: "_Plan", indices: Sequence[Tensor], operands: list[Tensor]
) -> Tensor:
    """Sums some edges with ordinary autograd, and removes them from the plan.

    It always takes the first chunk. It takes all the others too if binding them again would give
    different values, as with dropout or spectral normalisation.
    """
    out, before, few = plan.zeros(), global_draws(plan.like.device), plan.order[:_SAMPLED_EDGES]

    def add(count: int) -> None:
        chunks = list(plan.chunks(indices, count))
        plan.order = plan.order[count:]
        picks = zip(*(chunk[0] for chunk in chunks), strict=True)
        # All chunks share one gather, since the gradient of a gather is as large as its operand.
        rows = [
            x.index_select(-2, torch.cat(at)).split([*map(len, at)], -2)
            for x, at in zip(operands, picks, strict=False)
        ]
        for (_, target, group), *own in zip(chunks, *rows, strict=True):
            out.index_add_(-2, target, plan.messages(plan.layer, own, group).to(out.dtype))

    add(plan.step)
    if len(plan.order):
        picks = indices[0][few], indices[1][few]
        x, y = (z.detach().index_select(-2, at) for z, at in zip(operands, picks, strict=False))
        may_draw = global_draws(plan.like.device) != before
        plan.sample = repeatable(plan.layer, lambda layer: layer.bind(x, y), may_draw)
        if plan.sample is None:
            add(len(plan.order))
    return out


def _edges_per_chunk(layer: "Binding", like: Tensor, growth: int) -> int:
    batch, width = math.prod(like.shape[:-2]), growth * max(layer._abc_dims)
    # A layer that contracts with a stored tensor makes an outer product for each pair.
    outer = min(layer._scratch_size(), sum(x.numel() for x in _dtypes.held_by(layer)))
    room = _chunks.piece_elements(like.device)
    return min(
        _chunks.rows_per_chunk(batch * width, room),
        _chunks.rows_per_chunk(batch * outer, max(room, _chunks.USUAL)),
    )


class _Plan:
    """How the edges are cut into chunks. ``like`` is empty, with the axes and dtype of messages."""

    sample: Sample | None = None  # Messages of a user's layer, for the backward pass to check.

    def __init__(
        self, layer: "Binding", edges: Edges, weights: Tensor | None, like: Tensor, growth: int
    ) -> None:
        self.layer, self.size, self.like = layer, edges.size, like
        self.step = _edges_per_chunk(layer, like, growth)
        # Sources that share a target and a type are summed first, and bound once. A mask prevents
        # that, since a masked edge's type may hold NaN.
        is_masked = weights is not None and weights.dtype == torch.bool
        self.merges = layer.bilinear and _is_ours(layer) and not is_masked
        self.order = is_edge(edges.indices()).nonzero().squeeze(1)
        if self.merges and len(self.order):
            pairs = edges.kind.add(edges.target.long(), alpha=int(edges.kind.max()) + 1)
            self.order = self.order[pairs[self.order].argsort(stable=True)]
        # The lengths of the longest sums, forward and backward, decide the dtype to add in.
        self.degree = _sums.most_repeats(edges.target)
        others = (edges.source, edges.kind) if torch.is_grad_enabled() else ()
        self.terms = [_sums.most_repeats(index) for index in others]

    def zeros(self) -> Tensor:
        like = self.like
        return _zeros(like, (*like.shape[:-2], self.size, like.shape[-1]), self.degree)

    def chunks(
        self, indices: Sequence[Tensor], count: int | None = None
    ) -> Iterator[tuple[list[Tensor], Tensor, Any]]:
        """Yields the rows of a, b and the weights, the targets, and the group of each edge.

        Edges of one group are summed before binding. The groups are None if edges are not merged.
        """
        for own in self.order[:count].split(self.step):
            source, kind, target = (index[own].long() for index in indices)
            group = None
            if self.merges and len(own):
                is_new = (kind.diff(prepend=kind[:1] - 1) | target.diff(prepend=target[:1])) != 0
                group, kind, target = is_new.cumsum(0) - 1, kind[is_new], target[is_new]
            yield [source, kind, own], target, group

    def messages(self, layer: "Binding", rows: Sequence[Tensor], group: Tensor | None) -> Tensor:
        if group is None:
            return _messages(layer, *rows)
        x, y, *weights = (each.to(_dtypes.at_least_single(each.dtype)) for each in rows)
        x = x * weights[0] if weights else x
        sums = _zeros(x, (*x.shape[:-2], y.shape[-2], x.shape[-1]), min(self.degree, len(group)))
        return layer.bind(sums.index_add_(-2, group, x.to(sums.dtype)).to(x.dtype), y)


class _Sum(torch.autograd.Function):
    """Takes a plan, a sum to start from, the three indices, the operands and the held tensors."""

    @staticmethod
    def forward(ctx: Any, plan: _Plan, start: Tensor | None, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.plan, ctx.held, kind = plan, _tensors_of(plan.layer), plan.like.device.type
        dtype, enabled = torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)
        ctx.autocast = partial(torch.autocast, kind, dtype, enabled, cache_enabled=False)
        operands = tensors[3 : len(tensors) - len(ctx.held)]
        out = plan.zeros() if start is None else start.clone()
        for picks, target, group in plan.chunks(tensors[:3]):
            rows = [x.index_select(-2, pick) for x, pick in zip(operands, picks, strict=False)]
            out.index_add_(-2, target, plan.messages(plan.layer, rows, group).to(out.dtype))
        return out.to(plan.like.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        plan, saved, has_start = ctx.plan, ctx.saved_tensors, ctx.needs_input_grad[1]
        wanted = [n for n, needed in enumerate(ctx.needs_input_grad[5:]) if needed]
        inputs, count = saved[3:], len(saved) - 3 - len(ctx.held)
        terms = [*plan.terms, 1][:count] + [len(plan.order) // plan.step] * len(ctx.held)
        totals: dict[int, Tensor] = {}
        if plan.sample and not _tracing.is_recorded_or_transformed():
            with ctx.autocast():
                plan.sample.require_of(plan.layer)

        def messages(group: Tensor | None, *tensors: Tensor) -> Tensor:
            held = dict(zip(map(id, ctx.held), tensors[count:], strict=True))
            layer = copy_with(plan.layer, lambda x: held[id(x)])
            with ctx.autocast():
                return plan.messages(layer, tensors[:count], group)

        for picks, target, group in plan.chunks(saved[:3]):
            rows = [x.index_select(-2, at) for x, at in zip(inputs[:count], picks, strict=False)]
            own = [*rows, *inputs[count:]]
            parts = _gradients(partial(messages, group), own, wanted, grad.index_select(-2, target))
            for n, part in parts.items():
                if n not in totals:
                    totals[n] = _zeros(part, inputs[n].shape, terms[n])  # Batched like `part`.
                if n < count:
                    totals[n].index_add_(-2, picks[n], part.to(totals[n].dtype))
                else:
                    totals[n].add_(part)
        found = map(totals.get, range(len(inputs)))
        return None, grad if has_start else None, None, None, None, *found


def _gradients(
    function: Callable[..., Tensor], inputs: list[Tensor], wanted: list[int], grad: Tensor
) -> dict[int, Tensor]:
    """The gradients of this one call with respect to the wanted inputs. Omits unused ones."""

    def of_wanted(*chosen: Tensor) -> Tensor:
        given = dict(zip(wanted, chosen, strict=True))
        return function(*(given.get(n, x) for n, x in enumerate(inputs))).to(grad.dtype)

    chosen, again = [inputs[n] for n in wanted], torch.is_grad_enabled()
    if _tracing.is_transformed():  # Under vmap or jvp, no tensor may start to require gradients.
        return dict(zip(wanted, torch.func.vjp(of_wanted, *chosen)[1](grad), strict=True))
    chosen = [x.view_as(x) if again else x.detach().requires_grad_() for x in chosen]
    with torch.enable_grad():
        out = of_wanted(*chosen)
    if not out.requires_grad:  # Only Q or R needs a gradient, and bind uses neither.
        return {}
    parts = torch.autograd.grad(out, chosen, grad, create_graph=again, allow_unused=True)
    return {n: part for n, part in zip(wanted, parts, strict=True) if part is not None}


def _zeros(like: Tensor, shape: Sequence[int], terms: int) -> Tensor:
    return like.new_zeros(shape, dtype=_sums.dtype_for(terms, like))
