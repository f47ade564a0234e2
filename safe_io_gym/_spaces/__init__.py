"""Gymnasium's side of a plant.

Takes an env's spaces, infos and stack of wrappers, and gives flat inputs and outputs.
"""
