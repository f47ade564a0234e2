"""Logs and limits.

Takes files, arrays and limits as users give them, and gives trajectories and their scaling.
"""
