"""What every method is given, and what it must give.

A method takes `Options`, and gives a `Filter` on a `Predictor`, with the `Evidence` for it.
"""
