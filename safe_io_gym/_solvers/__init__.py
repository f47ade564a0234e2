"""The numerical back ends: HiGHS, DAQP and OSQP.

Takes matrices, and gives optima and polytopes without redundant faces. It knows no plant.
"""
