"""The types of arrays. A kernel's annotations say how many axes each of its arrays has."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Vector: TypeAlias = Annotated[Floats, 1]
Matrix: TypeAlias = Annotated[Floats, 2]
Stack: TypeAlias = Annotated[Floats, 3]
# Posterior draws by name, each with the draws along its first axis.
Draws: TypeAlias = dict[str, Floats]
