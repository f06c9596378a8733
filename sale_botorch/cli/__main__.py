"""`python -m sale_botorch.cli`, for an environment whose scripts are not on the PATH."""

import sys

from sale_botorch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
