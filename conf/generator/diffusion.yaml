_target_: bclightning.generators.Diffusion
steps: 50 # from noise to a row
train_steps: null # null: twice the rows, from 500 to 2,000
width: 128
depth: 3
batch_size: 256
learning_rate: 0.005
components: 64 # leading principal components that the network models; the rest stay Gaussian
