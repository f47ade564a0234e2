"""The methods, each from end to end.

Takes a log, its scaling and the options of `Shield.fit`, and gives a `Filter` and its evidence.
"""
