"""Guaranteed estimation and differentiable experiment design for linear ODE systems.

The public names load on first use, so that the command's help does not wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
