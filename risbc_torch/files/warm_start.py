"""A surface to start from, read chunk by chunk from a solution file or an array."""

import numpy as np

from risbc_torch.files.atomic import PathLike
from risbc_torch.files.container import Container
from risbc_torch.files.native import check_version
from risbc_torch.model.errors import InputError


class WarmStart(Container):
    """The variable `theta`, or a file's only array: a row per realization, or one for all."""

    def __init__(self, path: PathLike, count: int, elements: int, max_bytes: float) -> None:
        super().__init__(path, max_bytes)
        try:
            check_version(self)
            self._theta = self.numeric("theta" if self.find("array") is None else "array")
            shape = self._theta.shape
            self._shared = shape in ((elements,), (1, elements), (elements, 1))
            if not self._shared and shape != (count, elements):
                raise InputError(
                    f"The warm start in {path} has shape {shape}. Give θ of shape (B, N) = "
                    f"({count}, {elements}), or one row for all realizations."
                )
        except InputError:
            self.close()
            raise

    def read(self, first: int, stop: int) -> np.ndarray:
        """θ for the realizations from `first` up to `stop`."""
        if self._shared:
            return self._theta.read().ravel()
        return self._theta.read((slice(first, stop), slice(None)))
