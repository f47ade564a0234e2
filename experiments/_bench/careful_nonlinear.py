"""The `nonlinear` section, on logs gathered inside the limits."""

from safe_io_gym._reports.tables import Table
from safe_io_gym.experiments._bench.nonlinear import table


def measure(*, quick: bool) -> Table:
    """Log, fit and attack each env with three seeds. The quick run leaves that to `nonlinear`."""
    return table(range(0 if quick else 3), careful=True)
