# A small network in front of the solver, supervised on synthetic pairs with heavy noise.
model:
  network: torchfbm.models.HybridFlowNet
  learning_rate: 3e-3
data:
  batch_size: 4
  synthetic:
    noise: [0.0, 0.08]
    scalar_share: 0.1
trainer:
  max_steps: 700
  val_check_interval: 350
  check_val_every_n_epoch: null
  gradient_clip_val: 0.1
  default_root_dir: runs/hybrid
