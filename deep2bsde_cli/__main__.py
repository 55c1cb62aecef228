import sys

from deep2bsde_cli.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
