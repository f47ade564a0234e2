"""Saved shields.

Takes a `Filter` and its evidence, and gives a versioned file; and the other way round.
"""
