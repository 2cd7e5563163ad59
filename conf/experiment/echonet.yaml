# @package _global_
defaults:
  - images
  - override /data: echonet
  - _self_

# The paper's set-up.
methods: [raw, weighted, syn, bc_paper, bc] # those that are compared
calibrate: false # as in the paper
