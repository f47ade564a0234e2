"""The C core, which does what the NumPy code does, only faster.

Takes a filter's constants, and gives a `Kernel`, or nothing where no compiler built it. The same
core and constants are what `Shield.export` writes.
"""
