"""Grids, bases, fitting, refinement and quadrature. Arrays in, arrays out."""

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.interfaces import Approximant, Grid, Slice
from nlceq_hpc.approximation.quadrature import Quadrature, gauss_hermite, monomial, monte_carlo
from nlceq_hpc.approximation.smolyak import SmolyakGrid, smolyak_size
from nlceq_hpc.approximation.storage import restore
from nlceq_hpc.approximation.tensor import ChebyshevGrid, MultilinearGrid

__all__ = [
    "Approximant",
    "Box",
    "ChebyshevGrid",
    "Grid",
    "MultilinearGrid",
    "Quadrature",
    "Slice",
    "SmolyakGrid",
    "gauss_hermite",
    "monomial",
    "monte_carlo",
    "restore",
    "smolyak_size",
]
