"""`python -m mpcsolve` is the `mpcsolve` command."""

import sys

from mpcsolve.cli import main

if __name__ == "__main__":
    sys.exit(main())
