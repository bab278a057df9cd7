"""Grids, bases, fitting, refinement and quadrature. Arrays in, arrays out."""

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.dimensions import refine_dimensions
from nlceq_hpc.approximation.interfaces import Approximant, Grid, Slice
from nlceq_hpc.approximation.local import refine_locally
from nlceq_hpc.approximation.quadrature import Quadrature, gauss_hermite, monomial, monte_carlo
from nlceq_hpc.approximation.refinement import Refined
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
    "Refined",
    "Slice",
    "SmolyakGrid",
    "gauss_hermite",
    "monomial",
    "monte_carlo",
    "refine_dimensions",
    "refine_locally",
    "restore",
    "smolyak_size",
]
