"""Encoders that turn records, numbers, text, tables, trees and graphs into vectors."""

from ._fingerprint import Fingerprint
from ._fractional_power import FractionalPower
from ._graph import Graph, GraphReading
from ._level import Level
from ._ngram import NGram
from ._products._polynomial import Polynomial
from ._reading import Reading
from ._record import Record
from ._sequence import Sequence
from ._table import Table
from ._tree import Tree

__all__ = [
    "Fingerprint",
    "FractionalPower",
    "Graph",
    "GraphReading",
    "Level",
    "NGram",
    "Polynomial",
    "Reading",
    "Record",
    "Sequence",
    "Table",
    "Tree",
]
