"""The limits of the two precisions, which the torch forms read from their tensors."""

import numpy as np

SINGLE_EPSILON = float(np.finfo(np.float32).eps)
SINGLE_TINY = float(np.finfo(np.float32).tiny)
DOUBLE_TINY = float(np.finfo(np.float64).tiny)
