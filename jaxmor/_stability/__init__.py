from .checks import assess_stability, is_stable, poles

__all__ = ["assess_stability", "is_stable", "poles"]
