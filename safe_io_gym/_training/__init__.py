"""Learning a backup shield.

Takes a log, and gives an ensemble, a backup policy and its safety value, audited.
"""
