"""``python -m xmfactor`` is the ``xmfactor`` command."""

import sys

from xmfactor.cli import main

if __name__ == "__main__":
    sys.exit(main())
