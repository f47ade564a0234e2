"""The filter of the maximal and the predictive method.

Takes a `LinearPredictor` and a `Barrier`, and gives a `Filter` that solves the QP of the paper.
"""
