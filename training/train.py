"""python training/train.py fit --config configs/quick.yaml"""

from torchfbm.lightning.train import main

if __name__ == "__main__":
    raise SystemExit(main())
