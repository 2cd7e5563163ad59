# @package _global_
defaults:
  - images
  - override /data: echonet
