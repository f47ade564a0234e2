"""Gathering logs.

Takes an env, and gives a log: plain, careful, or growing behind a shield that it refits.
"""
