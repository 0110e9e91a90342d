"""The branch of the stress-strain curve on which each reversal of a history lies.

A branch follows the doubled cyclic curve (Masing's rule). When a loop closes, the path continues
along the branch that it left. So the local stress at a reversal is a sum over the branches that
lead to it.
"""

from array import array
from typing import NamedTuple

import numpy as np

from jaxrel.loads.counting import Rainflow


def _origins(loads: np.ndarray) -> np.ndarray:
    """For each load, the index at which its branch starts.

    The first load is the largest, and has -1.
    """
    origins, open_at, open_loads = array("i", [-1]), [0], [float(loads[0])]
    for index, load in enumerate(loads[1:].data, 1):
        # Where two events join, or the end joins the start, the last load may be no reversal.
        if len(open_at) > 1 and (load - open_loads[-1]) * (open_loads[-1] - open_loads[-2]) >= 0:
            del open_at[-1], open_loads[-1]
        while len(open_at) > 1 and abs(load - open_loads[-1]) >= abs(
            open_loads[-1] - open_loads[-2]
        ):
            closed = max(len(open_at) - 2, 1)
            del open_at[closed:], open_loads[closed:]
        origins.append(open_at[-1])
        open_at.append(index)
        open_loads.append(load)
    return np.array(origins)


class Memory(NamedTuple):
    """The material memory. The history repeats, so the largest load has already been applied.

    Attributes:
        origins: For each reversal, the reversal at which its branch starts. -1 is first loading.
        changes: The change in load along that branch.
        branches: The load on the cyclic curve that has the same ratio of local to elastic stress.
    """

    counted: Rainflow
    origins: np.ndarray
    changes: np.ndarray
    branches: np.ndarray

    @classmethod
    def of(cls, counted: Rainflow) -> "Memory":
        loads = counted.reversals
        first = int(np.abs(loads).argmax())
        origins = np.roll((_origins(np.roll(loads, -first)) + first) % len(loads), first)
        changes = loads - loads[origins]
        branches = np.abs(changes) / 2
        origins[first], changes[first], branches[first] = -1, loads[first], abs(loads[first])
        return cls(counted, origins, changes, branches)

    def means(self, reliefs: np.ndarray | float) -> np.ndarray:
        """Each cycle's local mean, from each branch's ratio of local to elastic stress.

        It is measured from the middle of the highest and the lowest stress.
        """
        # Each round doubles the number of branches in a sum. The index -1 is an empty branch.
        sums, above = np.append(self.changes * reliefs, 0), np.append(self.origins, -1)
        while above.max() >= 0:
            sums += sums[above]
            above = above[above]
        loads, starts, ends, *_ = self.counted
        return (sums[starts] + sums[ends] - sums[loads.argmax()] - sums[loads.argmin()]) / 2
