# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE.
max_epochs: 40 # auto: a linear head is solved to its optimum, and not trained
accelerator: auto # auto, cpu, cuda, gpu or mps
devices: 1 # a number, a list of GPUs, or auto for all
precision: 32-true # any of Lightning's, such as bf16-mixed
