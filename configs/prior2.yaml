# The second shipped learned prior: supervised, on synthetic pairs that are as varied as a lab's.
model:
  network:
    class_path: torchfbm.models.PriorTraining
    init_args:
      widths: [32, 48, 64, 64]
      version: 2
      replayed: 64
      kept: 10000
      crop: 48
      quartered: 0.12
  optimiser: muon
  learning_rate: 1.5e-3
data:
  size: [256, 256]
  batch_size: 1
  eval_size: [256, 256]
  eval_count: 48
  synthetic:
    lab_share: 0.95
    scalar_share: 0.2
    noise: [0.0, 0.1]
trainer:
  max_steps: 11500  # twice as many drew false eddies in real pairs; see the model card
  val_check_interval: 1000
  check_val_every_n_epoch: null
  num_sanity_val_steps: 0
  gradient_clip_val: 1.0
  precision: bf16-mixed  # on a processor without bfloat16, 32-true is quicker
  default_root_dir: runs/prior2
