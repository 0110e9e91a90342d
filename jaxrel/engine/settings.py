"""The keywords that every method takes."""

import os
from typing import TypedDict

MAX_SAMPLES = 10**15
MAX_SEED = 2**64 - 1


class Settings(TypedDict, total=False):
    """The keywords that every method takes.

    Attributes:
        seed: Random numbers depend on this alone. 0 by default.
        max_evaluations: A budget of model runs.
        max_seconds: A budget of time.
        precision: `float64`, the default, or `float32` for plain and importance sampling.
        device: `auto`, `cpu` or `gpu`.
        threads: CPU threads; every core by default. No result depends on it.
        checkpoint: A file in which plain and importance sampling save their progress every few
            seconds, and from which they resume.
    """

    seed: int
    max_evaluations: int | None
    max_seconds: float | None
    precision: str
    device: str
    threads: int | None
    checkpoint: str | os.PathLike[str] | None
