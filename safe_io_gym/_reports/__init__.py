"""Tables and plots.

Takes a `Shield`, and gives its summary and its figures. It prints nothing.
"""
