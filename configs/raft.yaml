# torchvision's RAFT without labels, made divergence-free. It wants an accelerator.
model:
  network:
    class_path: torchfbm.nn.LerayHead
    init_args:
      network:
        class_path: torchfbm.models.RAFT
        init_args:
          variant: small
          updates: 4
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args:
      reference: midpoint
  learning_rate: 4e-4
data:
  size: [128, 128]
  workers: 2
trainer:
  max_steps: 20000
  val_check_interval: 500
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  default_root_dir: runs/raft
