"""Tolerances shared by the sets and the filter, in units of h. Each is far above the one before."""

# Error of a float64 dot product of order one. Smaller shortfalls do not count as a correction.
ROUND_OFF = 1e-12

# What the LP and QP solvers are asked for. A state with h above its negative is in the set.
FEASIBLE = 1e-9

# A corrected action aims this far inside, so solver error and a cast to float32 leave h >= 0.
AIM = 2.5e-7

# Every set is invariant with this much to spare, so there is always room to aim inside.
SPARE = 5e-7

# A scaled reading beyond this is treated as missing, like NaN: no solver could work with it.
READABLE = 1e9

# Stands for infinity where arithmetic must stay finite.
HUGE = 1e300
