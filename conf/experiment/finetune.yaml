# @package _global_
# One backbone for each method, trained whole, from the same first weights and with the same augmentation.
defaults:
  - /augment: auto
  - override /data: images
  - override /encoder: finetune
  - _self_

methods: [weighted, adjusted, bc_logits] # also raw, focal, sampled, custom, syn, bc_paper and bc
batch_size: auto # auto: 32 rows, 16 below 2,000 training rows, and 8 clips
optimizer:
  name: ${if_finetuned:adamw,adam} # with encoder=pretrained, the same job has a frozen backbone
  lr: auto # the head's, and the backbone's unless encoder.lr is set; auto: 0.001 for the head, up to 0.01 with few steps for each class
  l2: auto # the weight decay; auto: 0.05 with adamw, else 0.0001
trainer:
  max_epochs: auto # auto: enough for 1,500 steps, but from 8 to 20
  precision: ${if_finetuned:auto,32-true} # auto: bf16-mixed where the hardware has it, but on a CPU not up to 16 pixels or 4 frames
