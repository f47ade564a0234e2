"""The predictor of the backup method: a linear one, plus a small network where that does better.

Takes a scaled log, and gives a `NeuralPredictor` with its errors on held-out windows.
"""
