"""`python train.py --config FILE --out DIR` is `starnet train`."""

import sys

from starnet.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
