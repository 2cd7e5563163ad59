# @package encoder
augment: # shifts of up to 12 pixels in 112, as published for EchoNet-Dynamic
  - _target_: torchvision.transforms.v2.RandomAffine
    degrees: 0
    translate: [0.107, 0.107]
