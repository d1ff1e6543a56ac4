"""Spatio-temporal latent Gaussian models for ecology, as PyTorch modules.

The public names are listed in `__init__.pyi`, where type checkers and editors read them. Each is imported on first
use, so that the command line starts without loading torch.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
