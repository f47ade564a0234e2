"""The backup method's safe set: the states from which a backup policy keeps the limits.

Takes a predictor and its held-out errors, and gives a `Backup`: a policy, a horizon, an allowance
for those errors, and the region that the log covers.
"""
