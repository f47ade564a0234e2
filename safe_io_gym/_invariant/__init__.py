"""The paper's two methods, which prove safety for ever: maximal and predictive.

Takes a linear predictor, and gives an invariant set and the QP that keeps the plant in it.
"""
