"""Logging inside the limits. Takes each reading; gives the next input, or asks for a reset.

A forecast of the next reading watches every step that no sound shield certifies.
"""
