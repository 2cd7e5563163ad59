# @package _global_
defaults:
  - override /data: mnist
  - override /generator: perturbed

calibrate: false # as in the paper
optimizer:
  lr: 0.002
trainer:
  max_epochs: 10
