"""Divide a clique tree into branches that threads can take side by side, and the trunk that joins them."""

import numpy as np

from mpcsolve._base.array_types import Array, Integers

_TASKS_PER_THREAD = 4
_LEAST_GAIN = 1.1


def tasks_for(parent: Integers, work: Array, threads: int) -> Integers:
    """Each clique's task, of which the trunk is the last. The cliques are in postorder."""
    best = np.zeros(len(parent), np.int64)
    least = work.sum() / _LEAST_GAIN
    if threads == 1:
        return best
    below = work.tolist()
    for clique, above in enumerate(parent.tolist()):
        if above >= 0:
            below[above] += below[clique]
    subtree = np.array(below)
    total = work.sum()
    for share in 0.9, 0.75, 0.55, 1 / threads, 0.5 / threads, 0.2 / threads:
        is_trunk = subtree > share * total
        tops = np.flatnonzero(~is_trunk & np.append(is_trunk, True)[parent])
        if len(tops) < 2:
            continue
        # Small neighbours share a task.
        before = np.cumsum(subtree[tops]) - subtree[tops] / 2
        task = np.unique((before * _TASKS_PER_THREAD * threads / total).astype(np.int64), return_inverse=True)[1]
        loads = np.bincount(task, subtree[tops])
        time = work[is_trunk].sum() + max(loads.max(), loads.sum() / threads)
        if time < least:
            branch = np.append(task, 0)[np.searchsorted(tops, np.arange(len(parent)))]
            best = np.where(is_trunk, len(loads), branch)
            least = time
    return best
