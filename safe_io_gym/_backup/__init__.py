"""The learned method.

Takes a log, and gives an ensemble, a backup policy, its safety value, and the filter on them.
"""
