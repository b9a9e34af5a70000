"""Why a run has ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds these numbers."""

    RUNNING = -1  # it has not ended
    BUDGET = 0  # it spent max_evals
    TARGET = 1
    PATIENCE = 2
    NO_FINITE_VALUE = 3  # every value was NaN or the worst infinity
    INTERRUPTED = 4  # by Ctrl-C, or by an exception of a Python function
    IDLE = 5  # a variant of the user's own stopped evaluating
    CALLBACK = 6  # the callback asked for it
    TIME = 7  # max_seconds had passed
    CONVERGED = 8  # within tol
    EXHAUSTED = 9  # a discrete space was used up, or nothing new was proposed in it
    INVALID_BOUNDS = 10  # traced bounds were inverted or not finite, so nothing was evaluated
