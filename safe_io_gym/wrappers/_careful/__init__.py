"""Logging inside the limits. Takes each reading; gives the next input, or asks for a reset.

A forecast of the next reading keeps the limits. The shields only keep the episodes going.
"""
