# @package _global_
defaults:
  - override /data: mnist
  - override /generator: perturbed

calibrate: false # as in the paper
optimizer:
  lr: 0.002 # the head's learning rate
trainer:
  max_epochs: 10 # the head's
