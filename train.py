"""python train.py --config configs/duffing.yaml: the same as `lran train`."""

import sys

from lran_lightning.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
