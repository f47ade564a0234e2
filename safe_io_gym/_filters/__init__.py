"""Filters, and the guard that runs one through an episode.

Takes a safe set, a history and a proposed action, and gives a checked action.
"""
