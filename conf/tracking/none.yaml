defaults: [mlflow]

enabled: false
