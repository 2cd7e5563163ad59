defaults:
  - command
  - _self_
  - read: detect
  - generator: smote
  - tracking: mlflow

data:
  path: null # a table, in any format that train reads
  treatment: null # a column with two values
  treated: null # the value that marks the treated; null: 1, true or yes
  outcome: null # a column of numbers
  categorical: [] # columns to read as categories
  numeric: [] # columns to read as numbers; unreadable cells become missing
  drop: [] # columns to leave out, such as all that was measured after the treatment

seed: 0 # sets the folds and every draw
estimand: ate # ate: over all rows; att: over the treated
methods: [raw, weighted, syn, bc] # of the propensity model; also bc_paper and auto
rho: 1.0 # shrinkage of synthetic rows towards their class centroid; 1 is none
l2: auto # the propensity model's penalty; auto: chosen on held-out rows
calibrate: auto # scale the logits on held-out rows; auto: only for the method auto
outcome_model: null # null: least squares; or '{_target_:sklearn.ensemble.HistGradientBoostingRegressor}'
folds: 5 # of the cross-fitting
clip: auto # propensities stay in [clip, 1 - clip]; auto: 0.01, and less on the side of a rare arm
restore_prevalence: true # false is the paper's form, which is biased unless the outcome model is right

hydra:
  job:
    name: effect
  help:
    header: Estimate the average effect of a treatment from a table, by cross-fitted AIPW.
    footer: |-
      Example:
        python -m bclightning.effect data.path=FILE data.treatment=COLUMN data.outcome=COLUMN estimand=att
