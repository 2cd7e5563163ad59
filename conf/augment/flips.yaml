# @package encoder
augment: # for images without a left, right, top or bottom: skin, slides, surfaces, views from above
  - _target_: torchvision.transforms.v2.RandomHorizontalFlip
  - _target_: torchvision.transforms.v2.RandomVerticalFlip
  - _target_: torchvision.transforms.v2.RandomAffine
    degrees: 0
    translate: [0.05, 0.05]
