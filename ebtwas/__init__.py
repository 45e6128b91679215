"""Multi-tissue TWAS weights by empirical Bayes shrinkage."""

from typing import Any

__version__ = "0.4.0"
__all__ = ["covariance_loss", "estimate_covariance", "shrink_effects"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `ebtwas --help` does not wait for NumPy.
    if name in __all__:
        from ebtwas.stats import api

        return getattr(api, name)
    raise AttributeError(f"module 'ebtwas' has no attribute {name!r}")
