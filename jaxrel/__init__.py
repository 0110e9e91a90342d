"""How likely a cast part is to fail, when, where and why.

The names in `__all__` are the public interface. Everything below them is private.
"""

import lazy_loader

__version__ = "0.1.0"

# Each name of `__init__.pyi` is imported on first use. So a small job loads only what it needs,
# and the command line starts without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
