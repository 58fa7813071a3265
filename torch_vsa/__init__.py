"""Binding layers for vector symbolic architectures.

>>> import torch, torch_vsa as vsa
>>> layer = vsa.OctonionBind(512)
>>> layer(torch.randn(3, 512), torch.randn(3, 512)).shape
torch.Size([3, 512])
"""

from . import _pickled_names, analysis, decode, encode, kernels, solver, testing, theory
from ._measure import measure_errors
from ._rnn import BindingRNN
from .decode._cleanup import Cleanup
from .encode._centroids import Centroids
from .encode._products._bilinear import CompactBilinear
from .encode._vocabulary import Vocabulary
from .layers._binding import Binding
from .layers._cayley_dickson import (
    CayleyDicksonBind,
    ComplexBind,
    HadamardBind,
    OctonionBind,
    QuaternionBind,
)
from .layers._hrr import HRRBind
from .layers._hurwitz_radon import HurwitzRadonBind
from .layers._learnable import LearnableQuadraticBind
from .layers._quadratic import QuadraticBind, RandomQuadraticBind
from .layers._saving import load, save
from .layers._sum import SumBind
from .layers._tensor_product import TensorProductBind
from .layers._vtb import VTBBind

__version__ = "0.1.0"

_pickled_names.serve_old_modules()

__all__ = [
    "Binding",
    "BindingRNN",
    "CayleyDicksonBind",
    "Centroids",
    "Cleanup",
    "CompactBilinear",
    "ComplexBind",
    "HRRBind",
    "HadamardBind",
    "HurwitzRadonBind",
    "LearnableQuadraticBind",
    "OctonionBind",
    "QuadraticBind",
    "QuaternionBind",
    "RandomQuadraticBind",
    "SumBind",
    "TensorProductBind",
    "VTBBind",
    "Vocabulary",
    "analysis",
    "decode",
    "encode",
    "kernels",
    "load",
    "measure_errors",
    "save",
    "solver",
    "testing",
    "theory",
]
