"""Array types and decibel conversions shared by the simulator's stages."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]  # [antenna, sample]
Commands = NDArray[np.uint8]  # [sample], a sum of TX_ON and RX_ON
Rails = NDArray[np.float32]  # [antenna, I or Q, sample]: planar, so that loops vectorise
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Gains = NDArray[np.complex128]

TX_ON = 1
RX_ON = 2


def amplitude(level_db: float) -> float:
    """The amplitude ratio of a level in decibels; -inf gives 0."""
    return float(10 ** (level_db / 20))
