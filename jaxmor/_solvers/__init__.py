from .base import Factorization, Solver, factorize
from .choice import choose_solver

__all__ = ["Factorization", "Solver", "choose_solver", "factorize"]
