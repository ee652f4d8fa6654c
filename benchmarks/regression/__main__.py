import sys

from benchmarks.regression.command import main

if __name__ == "__main__":
    sys.exit(main())
