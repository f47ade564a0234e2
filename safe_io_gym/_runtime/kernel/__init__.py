"""The C core, which does what the NumPy code does, only faster.

Takes a filter's constants. The same core and constants are what `Shield.export` writes.
"""
