# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE.
max_epochs: 40
accelerator: auto
devices: 1
precision: 32-true
