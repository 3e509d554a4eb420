"""Whether a tag holds what was written to it, as nearly as its device can."""

import math

# All are shares of the value that was sent.
_NEGLIGIBLE = 0.0015
_BINARY_STEP = 0.0035  # the most left by steps that are not decimal in the tag's unit, such as 0.1 Hz in per cent
_FINE_STEP = 0.005  # a decimal step that any device may have: tenths, at 20 Hz or more
_COARSE_STEP = 0.02  # one that a device may have until it shows a finer: whole per cent, at 50% or more
_FLOAT = 2e-7  # a gateway's Double is often a Float in the PLC
_FINEST_POWER = -9


def decimal_step(number: float) -> float:
    """The largest of 1, 0.1, 0.01 and so on of which the number is a multiple."""
    steps = (10.0**power for power in range(0, _FINEST_POWER, -1))
    return next((step for step in steps if math.isclose(round(number / step) * step, number, rel_tol=_FLOAT)), 0.0)


def shows(held: float, sent: float, finest_step: float = 1.0) -> bool:
    """Tell whether `held` is `sent`, rounded or truncated to the resolution of a device.

    A bit or a count must be compared exactly instead.

    Parameters
    ----------
    held, sent : float
        What the tag holds and what was written to it, both in the tag's own unit.
    finest_step : float
        The least `decimal_step` seen in the tag so far, in the same unit.
    """
    size, error = abs(sent), abs(held - sent)
    if error <= _NEGLIGIBLE * size:
        return True
    if size == 0:
        return False
    fine, coarse = (10.0 ** math.floor(math.log10(share * size)) for share in (_FINE_STEP, _COARSE_STEP))
    step = min(decimal_step(held), max(fine, min(coarse, finest_step)))
    if decimal_step(sent) >= max(step, fine):  # the device could have held it exactly
        return False
    rounded = error <= step / 2 + _FLOAT * size
    truncated = error < step and abs(held) < size
    return rounded or truncated or error <= _BINARY_STEP * size
