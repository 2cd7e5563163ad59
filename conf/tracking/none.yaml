defaults: [mlflow]

enabled: false # whether runs are sent to MLflow
