# @package _global_
# The recipe of Ouyang et al. (2020) with this package's methods: a pretrained R(2+1)D-18 on clips.
# Without data.root, a small run on a phantom whose ventricle beats, with a 2-D backbone that a CPU can train.
defaults:
  - finetune
  - override /data: echonet
  - override /augment: shifts
  - _self_

data:
  frames: ${if_phantom:8,32} # the frames of a clip
  stride: ${if_phantom:3,2} # the step from one frame of a clip to the next
  clips: ${if_phantom:2,4} # the most clips of one video whose scores are averaged
  phantom_videos: null # 600 are drawn if there is no data.root
encoder:
  name: ${if_phantom:timm/resnet18.a1_in1k,torchvision/r2plus1d_18} # the second is pretrained on Kinetics-400
  size: ${if_phantom:64,112} # the side of a frame
batch_size: ${if_phantom:8,20} # clips in a step, over all devices
trainer:
  max_epochs: ${if_phantom:4,45} # early stopping may end a fit sooner
