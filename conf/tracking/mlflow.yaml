enabled: true # whether runs are sent to MLflow
uri: null # null: MLFLOW_TRACKING_URI, else sqlite:///mlflow.db in the working folder
experiment: bclightning # the MLflow experiment that takes the runs
log_model: null # null: for a single run, but not for each job of a sweep
