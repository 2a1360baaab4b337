from .tune import tune

__all__ = ["tune"]
