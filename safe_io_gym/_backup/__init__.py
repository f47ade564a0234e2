"""The learned method at run time: its parts, the roll-out and the decision, on the array API."""
