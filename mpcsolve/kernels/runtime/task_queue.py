"""Hand out the tasks of a factorisation or a solve to whichever threads are there.

A parallel backend has a tree of n segments, numbered level by level from the leaves. A factorisation is the tasks
0…n−1, one per segment. A solve is the tasks n…2n−1 up the tree and 2n…3n−1 down again. The tasks of a level are
independent, and open once the level before them is finished.

Thread 0, the caller's, posts a job and stays until it is finished, doing all of it if nobody helps. Tickets count the
tasks of all jobs so far, so a helper that was held up cannot mistake one job for another.
"""

from mpcsolve.kernels.runtime.atomics import address_of, advance_from, call, increase, read, vector_at
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

# Places in `counters`, a cache line apart.
_OPENED, _CLAIMED, _FINISHED, COUNTERS = 0, 8, 16, 24
FACTOR, UP, DOWN = 0, 1, 2
# A waiting thread spins so often before it yields its processor. After so many yields a helper leaves.
_SPINS, _YIELDS = 256, 1000
# A task is left to its owner for so many spins.
_HEAD_START = 2000


class TaskQueue(Struct):
    counters: Indices
    level_end: Indices  # for each task, the first task of the next level
    owner: Indices  # for each task, the thread whose cache has its data; or empty
    yield_function: int  # the address of the system's function that yields the processor
    ticket_of_task_0: int = 0
    end: int = 0  # of the job's tasks
    has_failed: int = 0
    is_inexact: int = 0  # whether the factors' steps need refinement
    first_address: int = 0
    first_length: int = 0
    second_address: int = 0
    second_length: int = 0


@inline
def post(queue: TaskQueue, begin: int, end: int, first: Vector, second: Vector) -> None:
    """Open the tasks begin…end−1, with two vectors as their `arguments`."""
    queue.first_address = address_of(first)
    queue.first_length = len(first)
    queue.second_address = address_of(second)
    queue.second_length = len(second)
    queue.ticket_of_task_0 = read(queue.counters, _FINISHED) - begin
    queue.end = end
    queue.has_failed = queue.is_inexact = 0
    increase(queue.counters, _OPENED, min(queue.level_end[begin], end) - begin)


@inline
def arguments(queue: TaskQueue) -> tuple[Vector, Vector]:
    """The weights and the regularisation of a factorisation, or the right-hand side and the result of a solve."""
    return vector_at(queue.first_address, queue.first_length), vector_at(queue.second_address, queue.second_length)


@routine
def claim(queue: TaskQueue, thread: int) -> int:
    """Wait for a task. Return −1 to thread 0 when the job is finished, and to a helper that has waited long enough."""
    counters = queue.counters
    spins = 0
    passed_over = 0
    while thread == 0 or spins < _SPINS * _YIELDS:
        ticket = read(counters, _CLAIMED)
        if ticket < read(counters, _OPENED):
            passed_over += 1
            is_mine = (
                not len(queue.owner) or queue.owner[(ticket - queue.ticket_of_task_0) % len(queue.owner)] == thread
            )
            if (is_mine or passed_over > _HEAD_START) and advance_from(counters, _CLAIMED, ticket):
                return ticket - queue.ticket_of_task_0
        else:
            passed_over = 0
        if thread == 0 and read(counters, _FINISHED) == queue.ticket_of_task_0 + queue.end:
            break
        spins += 1
        if spins % _SPINS == 0:
            call(queue.yield_function)
    return -1


@inline
def decode_task(queue: TaskQueue, task: int) -> tuple[int, int]:
    """Whether a task is to FACTOR, or to go UP or DOWN, and its segment."""
    n = len(queue.level_end) // 3
    return task // n, task % n if task < 2 * n else 3 * n - 1 - task


@inline
def finish(queue: TaskQueue, task: int) -> None:
    # The next job may be posted as soon as this task counts as finished, so everything is read before.
    following = queue.level_end[task]
    size = queue.level_end[following] - following if following < queue.end else 0
    last_ticket = queue.ticket_of_task_0 + following
    if increase(queue.counters, _FINISHED, 1) == last_ticket:
        increase(queue.counters, _OPENED, size)
