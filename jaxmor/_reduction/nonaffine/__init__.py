"""`reduce(build, p=box)`: a model whose matrices are known only where a function has built them."""

from .pipeline import reduce_builds
