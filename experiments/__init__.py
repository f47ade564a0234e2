"""The studies behind the `safe-io-gym` command, which is their only public interface."""
