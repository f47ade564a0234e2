"""Running a filter: the history, the monitor, and the C kernel.

Takes readings and proposed actions, and gives checked actions.
"""
