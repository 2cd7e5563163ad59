defaults:
  - command
  - _self_
  - read: detect
  - generator: smote
  - tracking: mlflow

data:
  path: null # a table, in any format that train reads
  task: null # the column that names the task of each row
  target: null # the column to predict, with two classes
  categorical: [] # columns to read as categories
  numeric: [] # columns to read as numbers; unreadable cells become missing
  drop: [] # columns to leave out

seed: 0 # sets the folds and every draw
methods: [weighted, bc] # also raw, syn, bc_paper and auto
rho: 1.0 # shrinkage of synthetic rows towards their class centroid; 1 is none
l2: auto # the penalty of each task's model; auto: chosen on held-out rows
calibrate: auto # scale the logits on held-out rows; auto: unless l2 is a number
rank: auto # shared directions; auto: at the largest ratio of eigenvalues
max_rank: null # the most that auto considers; null: half the tasks or features, whichever are more
folds: 3 # of each task, when it plays the new one

hydra:
  job:
    name: transfer
  help:
    header: Find the subspace that related tasks share, and measure whether a new task gains from it.
    footer: |-
      Example:
        python -m bclightning.transfer data.path=FILE data.task=COLUMN data.target=COLUMN
