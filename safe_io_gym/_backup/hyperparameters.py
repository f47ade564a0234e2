"""Every choice that shapes a backup shield, each with its reason. No plant has its own.

Sizes are scaled: an output's limits are at ±1, and a margin is 1 at the centre and 0 on a limit.
"""

# The log

NEAR = 1.1  # a row this far out is near the limits, where errors matter
RECENT = 3  # rows that must all be so, as a return from far outside may hide another state
# The share of training that goes to those rows, and of the loss that goes to the limited outputs.
# The rest is spread evenly, as a recovery starts far out, and a roll-out needs every output.
FOCUS = 0.5
REPLAY = 0.1  # the most that surprising rows get on top, to teach rare events; more blurs the rest

# The predictor

WIDTH = 64  # 32 units fit contacts poorly; the policy runs on every step of a roll-out, so has half
WINDOWS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # neighbouring lengths predict alike
BETTER = 1.25  # the gain that a longer window or a network must bring, to be more than luck
SLIGHT = 1e-3  # an error over many steps that is not worth a longer window or a wider network
TRAINING_STEPS = 2_400  # of the predictor; past 10,000 rows, they grow as the rows' square root
BATCH = 128  # rows in a step; below this, torch's own overhead takes the time
LEARNING_RATE = 1e-2  # of Adam, at its peak; the inputs and targets are standardised
INPUT_NOISE = 0.5  # of the error, added to the inputs, so that roll-outs return to logged states
SPARSITY = 3e-3  # the price of each input of the network, so that it reads no signal by chance
NEGLIGIBLE = 0.01  # of a margin, or of an output's usual change: a smaller effect counts as none

# The backup policy and its value

POLICY_STEPS = 800  # of training, and of each of the value's rounds; a refit goes on for fewer
DISCOUNT = 0.97  # a step, so that the policy looks some tens of steps past its roll-outs
SOFTNESS = 1.5  # of the maximum that it lowers, so that more steps than the worst have a gradient
CALM = 0.3  # the price of unusual values of the other outputs, which keeps it near the log
EXPLORATION = 0.2  # noise on its inputs at first, to find gradients where an actuator saturates
LOOKAHEAD = 30  # steps for which errors stay alike, and a learned predictor is of use
PESSIMISM = 0.85  # the quantile of the lost margin that the value learns, which covers its errors
VALUE_HEADROOM = 0.15  # the share added to a lost margin, for the value's own error

# The barrier

HORIZON = 6  # steps before the value takes over, beyond the window's delay; each costs run time
LONGEST_HORIZON = 150  # of a linear predictor, which is cheap enough to need no value
COVERAGE = (0.998, 0.99)  # of the held-out errors one step ahead, and up to the horizon
# The least factor on a network's spread, as an agent finds errors that the log seldom shows; and
# the largest, as errors beyond it are shocks, as in a crash, which no margin can cover.
FACTOR = (4.0, 6.0)
RESERVE = 0.07  # the most h that a fit keeps from the agent; a guard adds what it proves to need
EDGE = 0.25  # margins below this are where a shield acts, so where the value must be right
HEADROOM = 1.5  # over one step's errors, for the monitor and the barrier, as an agent is no log
# How many times its logged range a signal is trusted if a network reads it, if it acts linearly,
# and if only its changes act, as with a position. Each shows less of a curve than the last.
COVER = (1.25, 2.0, 7.0)
