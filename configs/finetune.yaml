# The shipped compact network, fine-tuned on images that have no true flow:
#   torchfbm train fit --config finetune --data.train FOLDER
model:
  weights: compact
  optimiser: muon
  learning_rate: 3e-3
data:
  solved_regions: 48
  size: [80, 80]
  batch_size: 4
trainer:
  max_steps: 700
  num_sanity_val_steps: 0
  gradient_clip_val: 1.0
  default_root_dir: runs/finetune
