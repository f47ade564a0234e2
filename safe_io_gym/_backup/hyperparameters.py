"""Every tuned number of the backup method, each with its reason. No plant has its own.

Sizes are scaled: an output's limits are at ±1, and a margin is 1 at the centre and 0 on a limit.
"""

# The log

NEAR = 1.1  # a row this far out is near the limits, where errors matter
# The share of training that goes to those rows, and of the loss that goes to the limited outputs.
# The rest is spread evenly, as a recovery starts far out, and a roll-out needs every output.
FOCUS = 0.5
SAMPLES = 512  # states on which anything is measured, which tell shares a twentieth apart
NEGLIGIBLE = 0.01  # of a margin, or of an output's usual change: a smaller effect counts as none

# The predictor

WIDTH = 64  # 32 units fit contacts poorly; the policy runs on every step of a roll-out, so has half
WINDOWS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # neighbouring lengths predict alike
BETTER = 1.25  # the gain that a longer window or a network must bring, to be more than luck
SLIGHT = 1e-3  # an error over many steps that is not worth a longer window or a wider network
TRAINING_STEPS = 2_400  # of the predictor; past 10,000 rows, they grow as the rows' square root
TRIAL = 0.1  # the share of those steps in a quick trial of a window or a width
BATCH = 128  # rows in a step; below this, torch's own overhead takes the time
LEARNING_RATE = 1e-2  # of Adam, at its peak; the inputs and targets are standardised
SHARPNESS = 3.0  # of a member's first layer at the start, so that it can soon fit a contact
INPUT_NOISE = 0.5  # of the error, added to the inputs, so that roll-outs return to logged states
# The weight, in usual rows, that a row gains for twice the allowed error; and the most that all
# such rows get on top, as more blurs the rest.
REPLAY = (6.0, 0.1)
SPARSITY = 3e-3  # the price of each input of the network, so that it reads no signal by chance
LOG_SPREADS = (-6.0, 2.0)  # the range of a spread's logarithm, against a linear predictor's error

# The backup policy and its value

# The LQR feedbacks that are tried, from gentle ones to ones that only brake and stay where they
# stop: the weights on the outputs and on their changes, and those on the inputs.
LQR_WEIGHTS = (((1, 0), (1, 30), (1, 300), (1, 3e3), (1e-6, 3e3)), (1e-3, 0.1, 10))
POLICY_STEPS = 400  # of training, and of each of the value's rounds
DISCOUNT = 0.97  # a step, so that the policy looks some tens of steps past its roll-outs
SOFTNESS = 1.5  # of the maximum that it lowers, so that more steps than the worst have a gradient
CALM = 0.3  # the price of unusual values of the other outputs, which keeps it near the log
EXPLORATION = 0.2  # noise on its inputs at first, to find gradients where an actuator saturates
GAIN = 4.0  # at which it also competes: training leaves it gentle, and a dead zone would hold it
LOOKAHEAD = 30  # steps for which errors stay alike, and a learned predictor is of use
# The value learns this quantile of the lost margin, which covers the plant's errors. For its own
# error, the loss is also raised by the share that is left.
PESSIMISM = 0.85
# A margin above this counts as no better to the value, and one below its negative as no worse. A
# higher cliff between safe states would scatter the particles' values, and so wall the agent in.
AMPLE = 0.5

# The roll-out

HORIZON = 6  # steps before the value takes over, beyond the window's delay; each costs run time
LONGEST_STOP = 600  # steps for which a policy is followed, at most
COVERAGE = (0.998, 0.99)  # of the held-out errors one step ahead, and up to the horizon
# The least factor on a network's spread, as an agent finds errors that the log seldom shows; and
# the largest, as no margin allows for a crash.
FACTOR = (4.0, 6.0)
# How many times that factor the first step must bear. The agent picks its input, and so finds the
# errors that the members share, as at the edge of a contact.
FIRST_STEP = 4.0
LINGERING = 0.1  # the weight of the time spent outside, so that a quick return ranks first
RESERVE = 0.07  # the most `h` that a fit keeps from the agent; caution adds what proves needed
EDGE = 0.25  # margins below this are where a shield acts, so where the value must be right
HEADROOM = 1.5  # over one step's errors, for the monitor and the reserve, as an agent is no log
# How many times its logged range a signal is trusted if a network reads it, if it acts linearly,
# and if only its changes act, as with a position. Each shows less of a curve than the last.
TRUSTED_RANGE = (1.25, 2.0, 7.0)

# The decision

VALUES_FULL_MARGIN = 0.1  # of caution, with a value; such plants gain more from less authority
NUDGE = 0.02  # of an input, for the margins' slopes
# Projections onto the linearised margins, the steps of each, and secant steps. With more of any,
# corrections get hardly smaller.
SEARCH = (3, 20, 5)
