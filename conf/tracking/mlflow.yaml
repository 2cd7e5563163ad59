enabled: true
uri: null # null: MLFLOW_TRACKING_URI, else sqlite:///mlflow.db in the working folder
experiment: bclightning
log_model: null # null: for a single run, but not for each job of a sweep
