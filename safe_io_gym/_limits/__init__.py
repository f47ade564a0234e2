"""What must hold, with a file for each kind of limit.

Takes limits as users give them, and gives checked objects that have names and margins.
"""
