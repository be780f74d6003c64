"""Batched precoder and RIS design for the multi-user downlink.

The names in `__init__.pyi` are the public interface; every submodule is private. They are imported
on first use, so that `risbc --help` does not wait for torch.

"The paper", here and in every module, is Sun, Liu, Peng and Jorswieck, "Resource allocation for
reconfigurable intelligent surface aided broadcast channels".
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
