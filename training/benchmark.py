"""python training/benchmark.py --config configs/paper.yaml --out runs/paper"""

from torchfbm.lightning.benchmark import main

if __name__ == "__main__":
    raise SystemExit(main())
