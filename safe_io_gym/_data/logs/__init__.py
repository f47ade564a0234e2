"""Reading log files: bytes to a table, a table to columns, and columns to trajectories."""

from safe_io_gym._data.logs.read import read_log

__all__ = ["read_log"]
