# @package _global_
defaults:
  - override /data: images
  - override /encoder: resnet18

methods: [raw, weighted, syn, bc_paper, bc, auto] # those that are compared

# Features of the encoder's own training images are too well separated, so a converged head does worse than a coin.
# Short full-batch steps from zero let validation choose where to stop. A pretrained encoder that is used as it is
# has seen none of the images, so its head is solved to its optimum.
batch_size: null # null: all training rows in each step
optimizer:
  name: ${if_pretrained:adam,sgd} # the head's optimiser; the first value is for a pretrained encoder, as below
  lr: ${if_pretrained:auto,0.005} # its learning rate
  l2: ${if_pretrained:auto,0.0} # its penalty
trainer:
  max_epochs: ${if_pretrained:auto,100} # the head's; auto: it is solved
