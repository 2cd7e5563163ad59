defaults: [default]

accelerator: cpu # also where there is a GPU
devices: 2 # the number of processes
