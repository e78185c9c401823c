# prior_study.yaml with the data term of the solver. benchmarks/losses.py varies the weight and the seed.
model:
  network: torchfbm.models.CompactFlowNet
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args:
      reference: midpoint
      hurst: 0.5
      weight: 3.0
      data: {class_path: torchfbm.terms.FrameDifference}
  learning_rate: 5e-3
data:
  batch_size: 4
trainer:
  max_steps: 600
  val_check_interval: 600
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  default_root_dir: runs/loss_study
