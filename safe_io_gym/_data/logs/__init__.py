"""Reading log files. Each format gives a `Run` of named columns, and all go on the same way."""

from safe_io_gym._data.logs.read import read_log

__all__ = ["read_log"]
