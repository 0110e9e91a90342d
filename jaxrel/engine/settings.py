"""The keywords that every method takes."""

import os
from typing import TypedDict

MAX_SAMPLES = 10**15
MAX_SEED = 2**64 - 1


class Settings(TypedDict, total=False):
    """The keywords that every method takes.

    Attributes:
        seed: The seed of the random numbers, which depend on nothing else. The default is 0.
        max_evaluations: The largest number of model evaluations that the analysis may use.
        max_seconds: The time limit of the analysis, in seconds. It is checked between batches, so
            a long compilation or one long batch can overrun it.
        precision: The floating-point type: `float64` (the default) or `float32`. Only plain Monte
            Carlo and importance sampling use `float32`.
        device: Where to compute: `auto`, `cpu` or `gpu`. `auto` uses a GPU only for a job that
            is long enough to repay compiling for it.
        threads: The number of CPU threads. By default every core is used. The result does not
            depend on this number.
        checkpoint: The path of a checkpoint file. Plain Monte Carlo and importance sampling save
            their progress in this file every few seconds, and resume from it.
    """

    seed: int
    max_evaluations: int | None
    max_seconds: float | None
    precision: str
    device: str
    threads: int | None
    checkpoint: str | os.PathLike[str] | None
