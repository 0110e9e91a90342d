"""The limits on the model runs and the time that an analysis may use."""

import math
import time

from jaxrel.core.checks import numbers, require, whole
from jaxrel.engine.settings import MAX_SAMPLES


class Budget:
    """Counts model runs and time. It is the only part of an analysis that changes during a run."""

    def __init__(self, evaluations: float, deadline: float, parent: "Budget | None" = None) -> None:
        self.spent = 0
        self._evaluations, self._deadline, self._parent = evaluations, deadline, parent
        self._interrupted = False

    @classmethod
    def of(cls, max_evaluations: int | None, max_seconds: float | None) -> "Budget":
        evaluations, deadline = math.inf, math.inf
        if max_evaluations is not None:
            evaluations = whole("max_evaluations", max_evaluations, 1, MAX_SAMPLES)
        if max_seconds is not None:
            require(numbers("max_seconds", max_seconds) > 0, "max_seconds must be above 0.")
            deadline = time.monotonic() + max_seconds
        return cls(evaluations, deadline)

    def portion(self, of_evaluations: float, of_time: float) -> "Budget":
        """Return a share of the remaining budget, for one stage.

        Whatever the stage spends is also charged to this budget.
        """
        evaluations, now = of_evaluations * self.left, time.monotonic()
        if math.isfinite(evaluations):
            evaluations = math.floor(evaluations)
        return Budget(evaluations, now + of_time * (self._deadline - now), self)

    def spend(self, evaluations: int) -> None:
        self.spent += evaluations
        if self._parent:
            self._parent.spend(evaluations)

    def interrupt(self) -> None:
        """Record that the user pressed Ctrl-C."""
        self._interrupted = True
        if self._parent:
            self._parent.interrupt()

    @property
    def interrupted(self) -> bool:
        return self._parent.interrupted if self._parent else self._interrupted

    @property
    def is_limited(self) -> bool:
        return min(self._evaluations, self._deadline) < math.inf

    @property
    def left(self) -> float:
        """The number of evaluations that are still allowed."""
        return max(self._evaluations - self.spent, 0)

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left < 0

    def affords(self, evaluations: float) -> bool:
        return evaluations <= self.left and not self.out_of_time
