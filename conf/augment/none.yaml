# @package encoder
augment: [] # training images are as held-out ones
