from .reduce import reduce_adaptive

__all__ = ["reduce_adaptive"]
