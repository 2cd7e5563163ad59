hidden: [] # the widths of the head's hidden layers
