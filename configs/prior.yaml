# The shipped learned prior: supervised, on synthetic pairs with up to 10% noise.
model:
  network:
    class_path: torchfbm.models.PriorTraining
    init_args:
      replayed: 48
  optimiser: muon
  learning_rate: 5e-3
data:
  size: [96, 96]
  batch_size: 4
  eval_count: 64
  synthetic:
    simulated_share: 0.7
    scene_share: 0.15
    scalar_share: 0.05
    peak: [0.5, 6.0]
    noise: [0.0, 0.1]
    dropout: [0.0, 0.06]
trainer:
  max_steps: 4500
  val_check_interval: 900
  check_val_every_n_epoch: null
  num_sanity_val_steps: 0
  gradient_clip_val: 1.0
  precision: bf16-mixed  # on a processor without bfloat16, 32-true is quicker
  default_root_dir: runs/prior
