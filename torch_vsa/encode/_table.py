"""`Table`, which encodes rows of numbers, words and times, and reads them back."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .._utils import _arrays, _checks, _chunks, _dtypes, _indices, _tracing
from .._utils._lengths import residual_of, unit
from .._utils._progress import delayed_progress
from ..layers._binding import Binding, require_bilinear
from ._reading import Reading, nested
from ._shared._arguments import as_int64, checked_vectors
from ._shared._drawing import draw_keys
from ._shared._encoder import Encoder, brief
from ._shared._text_in_buffers import Texts
from ._table_parts._cells import Name
from ._table_parts._columns import Column, describe_cells, make_column
from ._table_parts._rows import checked_name, columns_of, is_one_row

Unknown = Literal["error", "missing"]

# For a batch with many columns and cells, summing _TILE coordinates at a time keeps the vectors in
# the CPU's cache, but costs a copy. It is 1.3 times as fast for 64 columns, and 1.3 times as slow
# for 14.
_TILE, _MANY_COLUMNS, _MANY_CELLS = 128, 32, 8192

# `read` converges in about 10 sweeps if a row can be read. On other rows, rounding errors could
# make it alternate between answers for ever.
_MAX_SWEEPS = 40


class Table(Encoder):
    """Encodes a row as the sum of `bind(value, key)` over its filled cells.

    Each column has a key vector. A number or time takes the vector of the nearest level, as in
    `Level`, and each category has its own vector. A column's vectors depend only on its name, its
    levels and the seed, and a category's vector only on its column, its value and the seed. So
    encoded rows stay valid when columns or categories are added or reordered.

    Args:
        layer: A bilinear binding.
        columns: For each name, a tuple `(low, high)` of numbers, dates or times, or a list of
            categories. Values outside a range are clamped.
        levels: The maximum number of levels in a range. They are evenly spaced, and include both
            ends. If the ends are integers and there is room, every integer between them is a level.
        unknown: Whether a category that is not listed is an `"error"`, or counts as `"missing"`.
        seed: Fixes the vectors.

    Shape:
        - Input: a pandas, polars or Arrow table, a dict of columns, a list of dicts, or a 2-D array
          or tensor. An array's columns are matched by position, and all others by name. None, NaN,
          NaT and `pd.NA` are missing.
        - Output: `(rows, bound_dim)`, or `(bound_dim,)` for a single row that is given as a dict.

    Examples:
        >>> import torch_vsa as vsa
        >>> table = Table(vsa.OctonionBind(512), {"age": (0, 100), "city": ["oslo", "rome"]})
        >>> c = table({"age": [31, 64], "city": ["oslo", None]})
        >>> table.read(c).value
        [{'age': 31, 'city': 'oslo'}, {'age': 64}]
    """

    _settings = ("_columns", "unknown", "seed")

    _keys: Tensor
    _values: Tensor  # A vector for each entry (a level or a category), column after column.

    def __init__(
        self,
        layer: Binding,
        columns: Mapping[Any, Any],
        *,
        levels: int = 101,
        unknown: Unknown = "error",
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_bilinear(layer, "cannot keep the columns of a Table apart")
        self.layer, self.seed = layer, _checks.count("seed", seed, minimum=0)
        self.unknown = _checks.choice("unknown", unknown, ("error", "missing"))
        if not isinstance(columns, Mapping):
            raise TypeError(
                f"columns must be a dict of ranges and categories, but got "
                f"{type(columns).__name__}. To infer them from rows, use Table.from_data."
            )
        if not columns:
            raise ValueError("A table needs at least one column, but got none.")
        levels = _checks.count("levels", levels, minimum=2)
        if any(type(description) is tuple for description in columns.values()):
            _checks.size_limit("A range", levels * layer.dim, "Use fewer levels")
        self._columns = tuple(
            make_column(checked_name(name), description, levels)
            for name, description in columns.items()
        )
        largest = max(self._columns, key=lambda column: len(column.values))
        _checks.size_limit(
            "Table",
            sum(self._sizes) * max(layer._abc_dims),
            f"Column {largest.name!r} has the most values, {len(largest.values):,}. Drop that "
            "column, use fewer levels or a smaller dim",
        )
        self._hold(*layer._placement())

    @classmethod
    def from_data(
        cls, layer: Binding, rows: Any, levels: int = 64, unknown: Unknown = "error", seed: int = 0
    ) -> Self:
        """Makes a table whose columns, levels and categories are inferred from `rows`.

        Strings, booleans and categorical dtypes become categories. Numbers and times get levels at
        their quantiles, or one for each distinct value if there are no more than `levels`.

        Args:
            layer: A bilinear binding.
            rows: Any input that `forward` takes. An array's columns are named 0, 1, and so on.
            levels: The maximum number of levels in a column.
            unknown: Whether an unseen category is an `"error"`, or counts as `"missing"`.
            seed: Fixes the vectors.

        Returns:
            The `Table`.

        Raises:
            TypeError: If a column mixes types, or holds lists or other objects.
        """
        levels, columns = _checks.count("levels", levels, minimum=2), columns_of(rows)
        if not any(len(cells.codes) for cells in columns.values()):
            raise ValueError("rows is empty. Table.from_data needs at least one row and column.")
        descriptions = {
            name: describe_cells(name, cells, levels) for name, cells in columns.items()
        }
        return cls(layer, descriptions, unknown=unknown, seed=seed)

    @property
    def columns(self) -> dict[Name, Any]:
        """Each column's levels as a tuple, or categories as a list. `Table` accepts this dict."""
        return {column.name: column.description() for column in self._columns}

    def forward(self, rows: Any) -> Tensor:
        """Encodes rows.

        Args:
            rows: A data frame, a dict of columns, a list of dicts, a 2-D array, or one row as a
                dict. Extra columns are ignored.

        Raises:
            KeyError: If a column is absent. A row that is a dict may leave out missing cells.
            TypeError: If a column's cells do not have the type that the table expects.
            ValueError: If a category is unknown, unless `unknown="missing"`.
        """
        return self.from_indices(self.indices(rows))

    @_tracing.uncompiled
    def indices(self, rows: Any) -> Tensor:
        """The index of each cell among its column's levels or categories, or -1 if it is missing.

        Args:
            rows: Any input that `forward` takes.

        Returns:
            Integers, `(rows, columns)`, in the order of `columns`.
        """
        names = [column.name for column in self._columns]
        cells = columns_of(rows, names)
        found = np.stack([own.indices(cells[own.name], self.unknown) for own in self._columns], 1)
        found = found[0] if is_one_row(rows, names) else found
        return torch.from_numpy(found).to(self._keys.device)

    def from_indices(self, indices: Tensor) -> Tensor:
        """Encodes the result of `indices`. It works under `torch.compile` and `torch.export`.

        It binds each level or category once, and never forms a `(rows, columns, dim)` tensor.

        Args:
            indices: Integers, `(..., columns)`.

        Returns:
            `(..., bound_dim)`.
        """
        indices, sizes = self._checked_indices(indices), self._sizes
        total, starts = sum(sizes), indices.new_tensor([0, *accumulate(sizes)][:-1])
        inside = (indices >= 0) & (indices < indices.new_tensor(sizes))
        # A missing cell gets the entry `total`, which is padded with zeros below. An invalid index
        # gets `total + 1`, which is out of bounds, so that even an exported graph fails on it.
        entries = torch.where(inside, indices + starts, total + (indices != -1).long())
        if not _tracing.can_read(indices):
            cells, is_tiled = self._bind_entries(), False
        else:
            if entries.numel() and entries.max() > total:
                for column, own in zip(self._columns, indices.unbind(-1), strict=True):
                    what, fix = f"values of column {column.name!r}", "Use table.indices(rows)."
                    _indices.in_range("indices", own, len(column.values), what, fix)
            used = None
            if total * len(sizes) > entries.numel():
                # There are more entries than rows, so bind only the entries that are used.
                is_used = indices.new_zeros(total + 1, dtype=torch.bool)
                is_used[entries] = is_used[total] = True
                used, entries = is_used[:total].nonzero()[:, 0], (is_used.cumsum(0) - 1)[entries]
            cells = self._bind_entries(used)
            is_large = len(sizes) >= _MANY_COLUMNS and entries.numel() >= _MANY_CELLS
            is_tiled = is_large and cells.is_cpu and not cells.requires_grad
        cells, entries = pad(cells, (0, 0, 0, 1)), entries.reshape(-1, len(sizes))
        if is_tiled:
            c = _sums_in_tiles(entries, cells)
        else:
            c = embedding_bag(entries, cells, mode="sum")
        return c.view(*indices.shape[:-1], self.layer.bound_dim)

    @_tracing.uncompiled
    @torch.no_grad()
    def read(self, c: Tensor, *, progress: bool = True) -> Reading:
        """Finds the cells of each row, whatever the scale of `c`.

        Args:
            c: `(..., bound_dim)`.
            progress: Whether a long call shows a progress bar.

        Returns:
            A `Reading` with a dict for each row, without its missing cells. A number or time comes
            back as its level, and a time with a time zone in UTC. If `residual` is well above the
            noise on `c`, then `value` is only a guess: `dim` is too small, or `c` is not a row.
        """
        c = checked_vectors("c", c, self.layer.bound_dim, self._keys, "bound_dim")
        dtype = _dtypes.at_least_single(_dtypes.common_dtype(c, self._keys))
        with _dtypes.without_autocast(c.device):
            codebooks = self._codebooks(dtype)
            indices, residual = _find_cells(c.reshape(-1, c.shape[-1]), codebooks, progress)
        columns = self.columns.items()
        rows = [
            {name: values[n] for (name, values), n in zip(columns, row, strict=True) if n >= 0}
            for row in indices.tolist()
        ]
        return Reading(nested(rows, c.shape[:-1]), residual.view(c.shape[:-1]))

    @property
    def _sizes(self) -> list[int]:
        return [len(column.values) for column in self._columns]

    def _bind_entries(self, entries: Tensor | None = None) -> Tensor:
        """Binds these entries, or all, to their keys. There is no cache, as the layer may learn."""
        values = self._values if entries is None else self._values.index_select(0, entries)
        if entries is None:
            entries = torch.arange(sum(self._sizes), device=values.device)
        columns = torch.bucketize(
            entries, entries.new_tensor([*accumulate(self._sizes)]), right=True
        )
        return self.layer.bind(values, self._keys.index_select(0, columns)).to(values.dtype)

    def _codebooks(self, dtype: torch.dtype) -> list[Tensor]:
        """For each column, a row of zeros for a missing cell, followed by its bound entries.

        They are bound in chunks, because the result alone may be as large as `_values`.
        """
        width, device, sizes = self.layer.bound_dim, self._values.device, self._sizes
        cells = self._values.new_zeros(sum(sizes) + len(sizes), width, dtype=dtype)
        entries = torch.arange(sum(sizes), device=device)
        rows = entries + 1 + torch.repeat_interleave(entries.new_tensor(sizes))
        for piece in entries.split(_chunks.rows_per_chunk(max(self.layer.dim, width))):
            cells[rows[piece]] = self._bind_entries(piece).to(dtype)
        return list(cells.split([size + 1 for size in sizes]))

    def _checked_indices(self, indices: Tensor) -> Tensor:
        indices = _arrays.as_tensor(indices, self._keys)
        _indices.integers("indices", indices, "table.indices(rows)")
        if indices.ndim == 0 or indices.shape[-1] != len(self._columns):
            raise ValueError(
                f"indices must have shape (..., columns) with columns={len(self._columns)}, but "
                f"has shape {tuple(indices.shape)}. Give -1 for a missing cell."
            )
        return as_int64("indices", indices, self._keys)

    def _draw(self) -> dict[str, Tensor]:
        layer, seed = self.layer, self.seed
        keys = [draw_keys(layer, 1, seed, "Table", column.name) for column in self._columns]
        values = torch.empty(sum(self._sizes), layer.dim, device="cpu", dtype=torch.float32)
        for column, part in zip(self._columns, values.split(self._sizes), strict=True):
            part.copy_(column.draw(layer.dim, seed))
        return {"_keys": torch.cat(keys), "_values": values}

    def _adopt(self, texts: Texts) -> None:
        super()._adopt(texts)
        self._columns = tuple(Column(*column) for column in self._columns)

    def _fit(self, state: dict[str, Tensor], texts: Texts) -> str | None:
        """Accepts a state dict with any columns, so a table loads without its original data."""
        held = {name: getattr(self, name) for name in ("_keys", "_values")}
        if texts and all(n in state and state[n].shape[1:] == x.shape[1:] for n, x in held.items()):
            for name, own in held.items():
                if own.shape != state[name].shape:
                    self._buffers[name] = own.new_empty(state[name].shape)
        return super()._fit(state, texts)

    def extra_repr(self) -> str:
        names = tuple(column.name for column in self._columns)
        return f"columns={brief(names)}, unknown={self.unknown!r}, seed={self.seed}"


def _sums_in_tiles(entries: Tensor, cells: Tensor) -> Tensor:
    c = cells.new_empty(len(entries), cells.shape[1])
    for tile, out in zip(cells.split(_TILE, 1), c.split(_TILE, 1), strict=True):
        out.copy_(embedding_bag(entries, tile.contiguous(), mode="sum"))
    return c


def _find_cells(c: Tensor, codebooks: Sequence[Tensor], progress: bool) -> tuple[Tensor, Tensor]:
    """For `c` of shape `(rows, dim)`, the indices as in `Table.indices`, and the residuals."""
    squared_norms = [torch.linalg.vector_norm(book, dim=-1).square() for book in codebooks]
    step = min(
        _chunks.rows_per_chunk(c.shape[-1], _chunks.piece_elements(c.device)),
        _chunks.rows_per_chunk(sum(map(len, codebooks)), _chunks.LARGE),
    )
    parts = []
    with delayed_progress(len(c), "Reading", progress) as advance:
        for n, part in enumerate(c.split(step)):
            unit_rows = unit(part.to(codebooks[0].dtype))
            parts.append(_coordinate_ascent(unit_rows, codebooks, squared_norms))
            advance(n * step + len(part), "")
    return torch.cat([part[0] for part in parts]) - 1, torch.cat([part[1] for part in parts])


def _coordinate_ascent(
    c: Tensor, codebooks: Sequence[Tensor], squared_norms: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Chooses one row of each codebook, to maximise the cosine of their sum with `c`.

    Each column in turn takes its best entry, while the other columns stay fixed. The cosine does
    not depend on the scale of `c`. Neighbouring levels have very similar vectors, but that does no
    harm: a wrong level is close to the right one, so it adds little noise for the other columns.
    """
    scores = [c @ book.mT for book in codebooks]
    chosen = c.new_zeros(len(c), len(codebooks), dtype=torch.long)
    active = c.isfinite().all(-1).nonzero()[:, 0]
    totals = torch.zeros_like(c)
    for _ in range(_MAX_SWEEPS):
        if not len(active):
            break
        target, total, choice = c[active], totals[active], chosen[active]
        for column, book in enumerate(codebooks):
            total -= book[choice[:, column]]
            dots = scores[column][active] + torch.linalg.vecdot(target, total)[:, None]
            squares = torch.addmm(squared_norms[column], total, book.mT, alpha=2)
            squares += torch.linalg.vecdot(total, total)[:, None]
            # A cell's squared norm is about dim, so a value below 1 is only rounding error.
            choice[:, column] = (dots * squares.clamp_(min=1).rsqrt_()).argmax(-1)
            total += book[choice[:, column]]
        changed = (choice != chosen[active]).any(-1)
        totals[active], chosen[active] = total, choice
        active = active[changed]
    return chosen, residual_of(c, totals * chosen.any(-1, keepdim=True))
