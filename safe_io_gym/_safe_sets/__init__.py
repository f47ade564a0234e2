"""Safe sets.

Takes a predictor, and gives the states from which the limits can be kept, or why there are none.
"""
