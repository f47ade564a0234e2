"""The filter of the backup method.

Takes a `Backup`, and gives a `Filter` that searches for the nearest input whose roll-out passes.
"""
