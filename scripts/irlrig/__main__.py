"""`python -m irlrig` is the `irlrig` command."""

import sys

from irlrig.cli import main

if __name__ == "__main__":
    if not sys.flags.safe_path:
        del sys.path[0]  # The user's folder, where a bridge.py would hide irlrig's package.
    sys.exit(main())
