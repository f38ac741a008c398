"""python train/evaluate.py --config configs/NAME.yaml"""

import sys

from torchdemix.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
