"""Grids, bases, fitting, refinement and quadrature. Arrays in, arrays out."""

from nlceq_hpc.approximation.adaptive.by_dimension import refine_dimensions
from nlceq_hpc.approximation.adaptive.by_hats import refine_locally
from nlceq_hpc.approximation.adaptive.rounds import Refined
from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids.smolyak import SmolyakGrid, smolyak_size
from nlceq_hpc.approximation.grids.tensor import ChebyshevGrid, MultilinearGrid
from nlceq_hpc.approximation.interfaces import Approximant, Grid, Slice
from nlceq_hpc.approximation.quadrature import Quadrature, gauss_hermite, monomial, monte_carlo
from nlceq_hpc.approximation.restoring import restore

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
