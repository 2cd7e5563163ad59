# Any object with fit_resample, or with fit and sample:
#   generator=external generator.model._target_=imblearn.over_sampling.SVMSMOTE +generator.model.k_neighbors=3
_target_: bclightning.generators.External
_convert_: all # has Hydra pass plain lists and dicts
model:
  _target_: sklearn.neighbors.KernelDensity # the outside class; give its arguments as +generator.model.NAME=VALUE
pool_rows: null # rows stored from each fit; null: 10,000, or fewer if they are very wide
costly: true # false: fit it on several generation sets
