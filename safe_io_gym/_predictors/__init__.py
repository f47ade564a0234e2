"""Predictors.

Takes a scaled log, and gives a `Predictor`: the next outputs of a window, and their error bound.
"""
