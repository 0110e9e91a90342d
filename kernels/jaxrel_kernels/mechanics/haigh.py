"""The Haigh diagram of the FKM guideline."""

from typing import Any

from jaxrel_kernels.arrays import namespace


def reversed_amplitude(amplitude: Any, mean: Any, sensitivity: Any) -> Any:
    """The fully reversed amplitude that does the same damage. It rises with both stresses."""
    xp = namespace(amplitude, mean, sensitivity)
    gentler = (amplitude + sensitivity / 3 * xp.minimum(mean, 3 * amplitude)) * (
        (1 + sensitivity) / (1 + sensitivity / 3)
    )
    steeper = amplitude + sensitivity * xp.maximum(mean, -amplitude)
    return xp.where(mean > amplitude, gentler, steeper)
