defaults:
  - command
  - _self_
  - data: digits
  - read: detect
  - encoder: none
  - generator: smote
  - model: linear
  - trainer: default
  - tracking: mlflow

seed: 0 # sets the split, the first weights and every draw
methods: [raw, weighted, syn, bc_paper, bc] # and auto; in Lightning also adjusted, sampled, focal, bc_logits, custom
loss: # of the method custom: called with logits and class indices; give its arguments as +loss.NAME=VALUE
  _target_: null # its class, such as torch.nn.CrossEntropyLoss
calibrate: true # scale each method's logits on held-out rows, so that probabilities are not overconfident

data: # for every kind of data
  positive: null # of two classes, the one that scores and decisions are about; null: the rarer in training
  folds: null # test every row once, in this many folds, and save a model of all rows; null: one split

decision: # at most one aim for the threshold; with none, both classes count alike
  recall: null # the share of positive cases to catch
  precision: null # the share of flagged rows that must be positive
  cost_ratio: null # the cost of a missed case over that of a false alarm
  share: null # the share of all rows that can be reviewed

rho: 1.0 # shrinkage of synthetic rows towards their class centroid; 1 is none
generation_size: null # majority rows in a generation set; null: as many as the minority has
synthetic_minority: null # rows in an epoch; null: enough to balance
synthetic_majority: null # rows in an epoch; null: majority minus minority
fractions: [0.6, 0.2, 0.2] # training, validation, test

batch_size: auto # real rows in a step, over all devices; auto: a tenth of them, 16 to 4096; null: all
optimizer:
  name: adam # adam, adamw or sgd
  lr: auto # auto: 0.03 for a linear head, else 0.003
  l2: auto # auto: 0.3 / minority training rows

guards: # of the method bc
  max_blocks: 20 # the most generation sets that the measured bias is averaged over
  align: true # measure the bias where the synthetic minority's logits lie
  loss_cap: 4.0 # a soft cap on each loss inside the measured bias; null: none
  non_negative: true # take the absolute value of the corrected loss of the synthetic rows
  strengths: [0.0, 0.5, 1.0] # multipliers of the correction to try; the first is kept unless another wins
  margin: 0.0 # the standard errors of validation gain that it takes to win
  training_margin: 1.0 # the same on the real training rows; null: no such test
  max_growth: 2.0 # drop a strength whose logits spread this many times as widely as the first's; null: never

f_beta: 2.0 # the beta of the metric f_beta; above 1, recall counts more than precision
export_synthetic: 0 # rows for each rare class to write to synthetic.csv (tables)
cache_dir: ${oc.env:BCLIGHTNING_CACHE,cache} # where jobs share features, encoders and fitted generators
checkpoint_seconds: 30 # least time between the checkpoints that a rerun resumes from

hydra:
  job:
    name: train
  sweep:
    subdir: ${job_folder:}
  callbacks:
    report:
      _target_: bclightning.cli.launch.SweepCallback
  help:
    header: Compare class weights, synthetic rows and their bias correction on one data set.
    footer: |-
      Examples:
        bclightning train +experiment=table data.path=FILE data.target=COLUMN
        bclightning train +experiment=echonet data.root=DIR
        bclightning train -m generator=smote,gaussian rho=1.0,0.6,0.2 'seed=range(5)'
