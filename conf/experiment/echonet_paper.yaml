# @package _global_
# The sweep behind the paper's EchoNet table.
defaults:
  - echonet

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      rho: 1.0,0.8,0.6,0.4,0.2
      seed: range(20)
