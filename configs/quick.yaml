# The compact network, without labels, in a minute or two on 2 cores.
model:
  network: torchfbm.models.CompactFlowNet
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args:
      reference: midpoint
data:
  eval_count: 16
trainer:
  max_steps: 400
  val_check_interval: 10
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  default_root_dir: runs/quick
