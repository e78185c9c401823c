# The compact network, without labels, in about two minutes on 2 cores.
model:
  network: torchfbm.models.CompactFlowNet
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args:
      reference: midpoint
trainer:
  max_steps: 600
  val_check_interval: 100
  gradient_clip_val: 1.0
  default_root_dir: runs/quick
