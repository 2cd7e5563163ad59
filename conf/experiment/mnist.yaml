# @package _global_
defaults:
  - override /data: mnist
  - override /generator: perturbed

optimizer:
  lr: 0.002
trainer:
  max_epochs: 10
