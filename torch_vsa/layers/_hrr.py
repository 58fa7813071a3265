"""Circular convolution, and its extension towards the tensor product.

With `bound_dim = d * dim`, every d-th entry of c is the convolution of a with every d-th entry of
b, so d transforms of length `dim` do the work. As in a polyphase filter, those parts are called
phases.
"""

from typing import Self

import torch
from torch import Tensor

from .._utils import _dtypes
from .._utils._linalg import ridge_solve
from ..kernels._keys import inverse_length, unit_length
from ._binding import Powers
from ._measurement import Features, Measurement, whitening_gains
from ._moments import Moments, ScoreMoments
from ._structured import Scale, StructuredBind, nearest_multiples

_HAS_OLDER_MKL = torch.__version__ < "2.9"  # Its FFT refuses expanded tensors.


class HRRBind(StructuredBind):
    """Holographic reduced representation: circular convolution, divided by `sqrt(dim)`.

    The error for L pairs is about L.

    Args:
        dim: The size of a and b.
        bound_dim: The size of c: `dim`, or d times that, with d up to `dim`. That is the
            paper's tensor-HRR, where `a[i] * b[j]` adds to `c[(i * d + j) % (d * dim)]`.
        scale: `"unbiased"` unbinds to the value on average. `"mmse"` shrinks the result to the
            least mean squared error, which turns an error e into e / (1 + e).
        pairs: The bundle size that `"mmse"` is tuned for. Bundles may have any size.

    Shape:
        - Input: a and b, each `(..., dim)`. Leading axes broadcast.
        - Output: `(..., bound_dim)`.

    Examples:
        >>> shift = torch.tensor([0.0, 2.0, 0.0, 0.0])
        >>> HRRBind(4)(torch.tensor([1.0, 2.0, 3.0, 4.0]), shift)
        tensor([4., 1., 2., 3.])
    """

    def __init__(
        self, dim: int, bound_dim: int | None = None, *, scale: Scale = "unbiased", pairs: int = 1
    ) -> None:
        super().__init__(dim, bound_dim, scale, pairs)
        dim, bound_dim = self.dim, self.bound_dim
        if bound_dim % dim or bound_dim > dim**2:
            raise ValueError(
                f"bound_dim={bound_dim} is not possible for HRR with dim={dim}: it must be d * dim "
                f"with d from 1 to dim. The nearest possible is "
                f"{nearest_multiples(bound_dim, dim, dim**2)}."
            )
        self._phases = phases = bound_dim // dim
        longest, longer_phases = divmod(dim, phases)
        collisions = phases * longest**2 + longer_phases * (2 * longest + 1)
        self_inverse_shifts = 2 if phases == 1 and dim % 2 == 0 else 1
        self._factor, self._side = self._shrink(collisions / dim**2, self_inverse_shifts / dim)

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        return self._interleave(self._whole(a) * self._by_phase(b), self.bound_dim, a.dtype)

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        frequencies = self._by_phase(c) * self._by_phase(b).conj()
        if self._phases > 1:
            frequencies = frequencies.sum(-2, keepdim=True)
        return self._interleave(frequencies, self.dim, c.dtype)

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        return self._interleave(self._by_phase(c) * self._whole(a).conj(), self.dim, c.dtype)

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        if side == "b" and self._phases > 1:
            return super()._measurement(keys, side)
        return FourierMeasurement(self, keys, side)

    def _bundle(self, a: Tensor, b: Tensor) -> Tensor:
        frequencies = (self._whole(a) * self._by_phase(b)).sum(-3)
        return self._interleave(frequencies, self.bound_dim, a.dtype)

    def _unitary(self, b: Tensor) -> Tensor:
        if self._phases > 1:
            return super()._unitary(b)
        phases = unit_length(torch.view_as_real(spectrum(b, self.dim)))
        return signal(torch.view_as_complex(phases), self.dim) / self._factor

    def _dual(self, key: Tensor, noise: float) -> Tensor:
        if self._phases > 1:
            return super()._dual(key, noise)
        frequencies = spectrum(key, self.dim)
        if noise == 0:
            # A frequency that the key lacks, such as the mean after a layer norm, is computed as a
            # tiny rounding error. Its inverse would be huge, so it is treated as zero.
            sizes = frequencies.detach().abs()
            rounding = self.dim**0.5 * torch.finfo(key.dtype).eps * sizes.amax(-1, keepdim=True)
            frequencies = torch.where(sizes < rounding, 0, frequencies)
        inverse = inverse_length(torch.view_as_real(frequencies), self._factor, noise)
        return signal(torch.view_as_complex(inverse), self.dim)

    def _powers(self, directions: Tensor) -> Powers:
        if self._phases > 1 or self.dim < 3:
            return super()._powers(directions)
        return _FourierPowers(self.dim, self._factor)

    def _moments(self) -> tuple[Moments, Moments]:
        return self._side, self._side

    def _score_moments(self) -> ScoreMoments:
        # The paper's variances for plain HRR leave out this term, which is 2 / dim at most.
        side = self._side._replace(swap=0.0) if self._phases == 1 else self._side
        return ScoreMoments.tied(side, side)

    def _whole(self, a: Tensor) -> Tensor:
        """``(..., dim)`` to ``(..., 1, frequencies)``."""
        return spectrum(a.unsqueeze(-2), self.dim)

    def _by_phase(self, x: Tensor) -> Tensor:
        """``(..., width)`` to ``(..., phases, frequencies)``."""
        if self._phases == 1:
            return self._whole(x)
        x = torch.nn.functional.pad(x, (0, -int(x.shape[-1]) % self._phases))
        return spectrum(x.unflatten(-1, (-1, self._phases)).mT, self.dim)

    def _interleave(self, frequencies: Tensor, width: int, dtype: torch.dtype) -> Tensor:
        """Undoes `_by_phase`, and applies the scale."""
        x = signal(frequencies, self.dim).mT.flatten(-2).narrow(-1, 0, width).contiguous()
        return (x if self._factor == 1 else x * self._factor).to(dtype)


class _FourierPowers(Powers):
    """An angle is the phase of one frequency. Frequencies 0 and ``dim / 2`` must stay real."""

    def __init__(self, dim: int, factor: float) -> None:
        self.dim, self.factor, self.count = dim, factor, (dim - 1) // 2

    def key(self, angles: Tensor) -> Tensor:
        angles = torch.nn.functional.pad(angles, (1, 1 - self.dim % 2))
        return signal(torch.complex(angles.cos(), angles.sin()), self.dim) / self.factor

    def phasors(self, c: Tensor) -> tuple[Tensor, Tensor]:
        turning = spectrum(c, self.dim)[..., 1 : self.count + 1] * self.factor
        return turning.real, turning.imag


class FourierMeasurement(Measurement[HRRBind]):
    """Each frequency of the bundle depends only on the same frequency of the values."""

    def whitened(self, c: Tensor) -> tuple[Self, Tensor]:
        dim = self.layer.dim
        if self.layer.bound_dim != dim:
            return self, c
        spectra = spectrum(self.keys, dim)
        gains = whitening_gains(spectra.abs().square().sum(-2))
        keys = signal(spectra * gains.unsqueeze(-2), dim)
        return self.with_keys(keys), signal(spectrum(c, dim) * gains, dim)

    def _solve(self, c: Tensor, noise: float) -> Tensor:
        dim = self.layer.dim

        def by_phase(bound: Tensor) -> Tensor:
            return spectrum(bound.unflatten(-1, (dim, -1)).mT, dim).mT

        flat_spectrum = (torch.arange(dim, device=c.device) == 0).to(c) * dim**0.5
        matrices = by_phase(self.each(flat_spectrum)).movedim(-3, -1)
        return signal(ridge_solve(matrices, by_phase(c).unsqueeze(-1), noise).squeeze(-1).mT, dim)

    def _energy_features(self) -> tuple[Tensor, Features]:
        dim = self.layer.dim
        index = torch.arange(dim, device=self.keys.device)
        gains = spectrum(self.echo(index == 0), dim).real * dim**0.5
        # The real FFT omits the negative frequencies, so all but 0 and dim / 2 count twice.
        gains = gains * torch.where(2 * index[: dim // 2 + 1] % dim == 0, 1, 2)
        return gains, lambda words: spectrum(words, dim).abs().square()


def spectrum(x: Tensor, size: int) -> Tensor:
    """The unitary real FFT of the last axis, zero-padded to ``size``. The batch may be empty."""
    x = x.to(_dtypes.at_least_single(x.dtype))
    if x.shape[-1] < size:
        x = torch.nn.functional.pad(x, (0, size - int(x.shape[-1])))
    if x.numel() == 0:
        half = x[..., : size // 2 + 1]
        return torch.complex(half, half)
    return torch.fft.rfft(x.contiguous(), norm="ortho")  # Older MKL refuses an expanded tensor.


def signal(frequencies: Tensor, size: int) -> Tensor:
    """The inverse of `spectrum`."""
    if frequencies.numel() == 0:
        return frequencies.real[..., :1].expand(*frequencies.shape[:-1], size).clone()
    x = torch.fft.irfft(frequencies, n=size, norm="ortho")
    # The gradient of a sum is an expanded tensor too. Multiplying by 1 makes a dense copy of it.
    return x * 1 if _HAS_OLDER_MKL and x.requires_grad else x
