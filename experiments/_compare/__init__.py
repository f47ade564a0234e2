"""The comparison of shielded and unshielded training."""
