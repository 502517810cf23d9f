"""`python evaluate.py --config FILE --out DIR` is `starnet evaluate`."""

import sys

from starnet.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["evaluate", *sys.argv[1:]]))
