"""Logs.

Takes files and arrays, and gives trajectories, their windows, and the library's units.
"""
