# @package _global_
defaults:
  - override /data: table

methods: [raw, weighted, syn, bc_paper, bc, auto] # those that are compared
trainer:
  max_epochs: auto # a linear head is solved to its optimum; a number trains it in Lightning
