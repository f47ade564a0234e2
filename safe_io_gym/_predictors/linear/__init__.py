"""The linear predictor of the paper.

Takes a scaled log, and gives a `LinearPredictor` for each window length, ranked by the range that
its error bound leaves.
"""
