_target_: bclightning.data.mnist.load_mnist # the function that loads the data
root: null # holds the IDX files; null: download them
digits: [0, 1, 2, 3, 4] # those that are kept
minority: 4 # null: each digit is a class
tail: 1.0 # below 1, the share of its images that the last digit keeps
