"""The types of a search. They are NumPy's, and stand for traced values of the same shapes too."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

Values: TypeAlias = Float[np.ndarray, "..."]
Vector: TypeAlias = Float[np.ndarray, " n"]
Rows: TypeAlias = Float[np.ndarray, "limits n"]
PerLimit: TypeAlias = Float[np.ndarray, " limits"]
Real: TypeAlias = np.float64
Count: TypeAlias = np.int64
Flag: TypeAlias = Bool[Array | np.ndarray, ""] | np.bool_
Tangent: TypeAlias = Callable[[Float[np.ndarray, "n k"]], Float[np.ndarray, "n k"]]
