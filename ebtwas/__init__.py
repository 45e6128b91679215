"""Multi-tissue TWAS weights by empirical Bayes shrinkage."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ebtwas.errors import InputError

if TYPE_CHECKING:
    from ebtwas.api import AssociationResult, associate
    from ebtwas.stats.api import covariance_loss, estimate_covariance, shrink_effects

__version__ = "0.4.0"
__all__ = ["AssociationResult", "InputError", "associate", "covariance_loss", "estimate_covariance", "shrink_effects"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `ebtwas --help` does not wait for NumPy.
    if name in __all__:
        module = "ebtwas.api" if name in ("AssociationResult", "associate") else "ebtwas.stats.api"
        return getattr(import_module(module), name)
    raise AttributeError(f"module 'ebtwas' has no attribute {name!r}")
