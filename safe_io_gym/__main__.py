"""`python -m safe_io_gym`, the same as `safe-io-gym`."""

import sys

from safe_io_gym._cli import main

if __name__ == "__main__":
    sys.exit(main())
