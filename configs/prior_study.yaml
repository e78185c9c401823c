# The compact network without labels. benchmarks/priors.py varies the prior, its weight and the seed.
model:
  network: torchfbm.models.CompactFlowNet
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args:
      reference: midpoint
  learning_rate: 5e-3
data:
  batch_size: 4
trainer:
  max_steps: 600
  val_check_interval: 600
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  default_root_dir: runs/prior_study
