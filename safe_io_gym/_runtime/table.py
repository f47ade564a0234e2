"""The table in which guards keep their episodes, a row each. layout.c has the same one."""

from safe_io_gym._base.arrays import Indices
from safe_io_gym._interfaces.predictor import Predictor

Rows = slice | Indices
ONLY = slice(None)  # the rows of a batch of one

# The last entries of a row.
(
    H,  # the barrier after the last accepted decision
    H_OUTPUT,  # the same, without the faces that only limit past inputs
    DECAY,  # the λ of that decision
    CHANGED,  # whether it differs from the proposal
    REASON,  # the place in `REASONS` of why that step is not certified
    VIOLATED,  # whether the last reading broke a limit
    CAUTION,  # the shield's, which all rows share and which outlasts their episodes
    WARMING_UP,  # readings still to come whose prediction rests on a made-up history
    DISTRUST,  # steps still to come whose window holds a surprising reading
    SURPRISE,  # the output that was last surprising
    ERROR,  # its distance from the prediction, or -1 if it was unreadable
    OUTCOME,  # of the episode so far, for the rule of caution
    AGE,  # its steps
    NEXT_H,  # these three are the verdict that is yet to be accepted
    NEXT_H_OUTPUT,
    COVERED,
) = SLOTS = range(-16, 0)
REPORTED = slice(H, WARMING_UP)  # in `info`

REASONS = (None, "warmup", "surprise", "outside", "unlogged", "violation")
CERTIFIED, WARMUP, SURPRISED, OUTSIDE, UNLOGGED, VIOLATION = range(len(REASONS))

# An episode is not the agent's doing until the plant has been inside the safe set.
UNCOUNTED, KEPT, FAILED = range(3)


class Columns:
    """The first entries of a row, all scaled."""

    def __init__(self, model: Predictor) -> None:
        n = model.n
        m = model.limits.m
        p = model.limits.p
        self.xi = slice(n)  # the extended state
        self.predicted = slice(n, n + p)  # its next outputs
        self.decided = slice(n + p, 2 * n + p)  # the state of the last decision, to explain it
        self.proposal = slice(2 * n + p, 2 * n + p + m)  # the last one
        self.width = self.proposal.stop + len(SLOTS)
