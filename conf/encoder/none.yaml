enabled: false # images are then flattened
