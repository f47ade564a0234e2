"""The linear predictor.

Takes a scaled log, and gives a `LinearPredictor`, its window and its error bound.
"""
