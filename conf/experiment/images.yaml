# @package _global_
defaults:
  - override /data: images
  - override /encoder: resnet18

# Features of the encoder's own training images are too well separated, so a converged head does worse than a coin.
# Short full-batch steps from zero let validation choose where to stop.
batch_size: null
optimizer:
  name: sgd
  lr: 0.005
  l2: 0.0
trainer:
  max_epochs: 100
