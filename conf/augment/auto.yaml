# @package _global_
# As conf/encoder/finetune.yaml has it: small shifts, zooms and turns of images, and nothing for texts.
