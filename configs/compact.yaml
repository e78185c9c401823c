# The shipped compact network: no labels, and synthetic pairs alone.
model:
  network:
    class_path: torchfbm.models.CompactFlowNet
    init_args:
      width: 48
      spacings: [8, 4, 2, 2, 1, 1, 1]
      detach: false
      rigid: true
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args:
      reference: midpoint
      weight: 6.0
      divergence_weight: 30.0
      rigid: true
      epsilon: 0.1
      blurs: [0.55]
      decay: 0.5
  optimiser: muon
  learning_rate: 4e-3
data:
  size: [80, 80]
  batch_size: 4
  synthetic:
    simulated_share: 0.5
    scene_share: 0.15
    scalar_share: 0.15
    peak: [0.5, 10.0]
    dropout: [0.0, 0.06]
trainer:
  max_steps: 5000
  val_check_interval: 1000
  check_val_every_n_epoch: null
  num_sanity_val_steps: 0
  gradient_clip_val: 1.0
  precision: bf16-mixed  # on a processor without bfloat16, 32-true is quicker
  default_root_dir: runs/compact
