# @package encoder
augment: # for photographs, whose class depends on neither side nor light
  - _target_: torchvision.transforms.v2.RandomHorizontalFlip
  - _target_: torchvision.transforms.v2.RandomAffine
    degrees: 10
    translate: [0.1, 0.1]
    scale: [0.9, 1.25]
    interpolation: 2 # bilinear
  - _target_: torchvision.transforms.v2.ColorJitter
    brightness: 0.2
    contrast: 0.2
    saturation: 0.2
