"""What every stage builds on.

Takes what users pass, and gives checked values, errors, atomic writes and named constants.
"""
