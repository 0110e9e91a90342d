"""How likely a cast part is to fail, when, where and why.

The names in `__all__` are the public interface. Everything below them is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrel._public import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    # Loading on first use lets the command line start without JAX.
    if name == "__all__" or not name.startswith("_"):
        public = import_module("jaxrel._public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'jaxrel' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*import_module("jaxrel._public").__all__, "__version__"]
