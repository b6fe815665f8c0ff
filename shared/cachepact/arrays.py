"""Names for the array types used throughout."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = Annotated[Floats, 2]
"""Floats in two dimensions, which a kernel must declare."""
Ints: TypeAlias = NDArray[np.int64]
Codes: TypeAlias = NDArray[np.int32]
"""Positions in a list of ids."""
Bools: TypeAlias = NDArray[np.bool_]
