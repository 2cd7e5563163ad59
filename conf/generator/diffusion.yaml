_target_: bclightning.generators.Diffusion
steps: 50 # from noise to a row
train_steps: null # null: twice the rows, from 500 to 2,000
width: 128 # of the network's hidden layers
depth: 3 # the number of hidden layers
batch_size: 256 # rows in a step of the network's training
learning_rate: 0.005 # of that training
components: 64 # leading principal components that the network models; the rest stay Gaussian
