# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 6
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: 0
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: .
  enable_autolog_hparams: true
  model_registry: null
model:
  network:
    class_path: torchfbm.models.CompactFlowNet
    init_args:
      width: 4
      spacings:
      - 4
      - 2
      - 1
      - 1
      reference: midpoint
      rigid: false
      detach: true
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args:
      hurst: 1.0
      weight: 15.0
      divergence_weight: 10.0
      prior: null
      reference: midpoint
      periodic: false
      decay: 0.8
      rigid: false
      epsilon: 0.3
      blurs:
      - 0.5
      - 2.0
  learning_rate: 0.05
  reference: midpoint
  output: predictions
  overwrite: false
  optimiser: adam
  weights: null
data:
  train: null
  val: null
  test: null
  predict: null
  size:
  - 32
  - 32
  batch_size: 2
  workers: 0
  pairing: null
  seed: 0
  synthetic: null
  eval_size:
  - 32
  - 32
  eval_count: 2
  eval_noise: 0.0
  mask: null
  solved_regions: 0
checkpoint:
  dirpath: .
  filename: compact-{step}
  monitor: null
  verbose: false
  save_last: null
  save_top_k: -1
  save_on_exception: false
  save_weights_only: false
  mode: min
  auto_insert_metric_name: true
  every_n_train_steps: 3
  train_time_interval: null
  every_n_epochs: null
  save_on_train_epoch_end: null
  enable_version_counter: false
ckpt_path: null
weights_only: true
