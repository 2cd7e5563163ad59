hidden: [64, 64] # the widths of the head's hidden layers
