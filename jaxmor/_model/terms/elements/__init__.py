"""Terms that are assembled from a function of one finite element, and their exact tensors."""

from .degrees import polynomial_degree
from .form import Elements
from .function import read_function
from .reading import elements
