"""One solver a file, each of which factors a sum of matrices and then solves with it."""

from .base import Factorization, Solver, factorize, magnitude
from .choice import choose_solver
from .dense import DenseLU
from .direct import Cost, Factors, Pattern
from .sparse import SparseLU
