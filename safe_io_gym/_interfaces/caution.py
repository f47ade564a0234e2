"""Caution: how much less a shield trusts its predictor, after what the plant has shown.

The rule is adaptive conformal inference (Gibbs and Candès, 2021), with episodes in place of steps.
docs/guarantees.md derives its bound.
"""

DEFAULT_RISK = 0.01
FULL = 1.0  # from here on, the agent has no say
RISE = 0.1  # for each failed episode; the bound's constant is 1 / RISE + 1
LONGEST_EPISODE = 1_000  # steps, after which a longer one counts as a new one
FULL_MARGIN = 0.5  # of `h`, at full caution
