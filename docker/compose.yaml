name: bclightning

x-image: &image
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      TORCH: ${TORCH:-cpu}

services:
  mlflow:
    <<: *image
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --workers 2
      --backend-store-uri sqlite:////store/mlflow.db
      --serve-artifacts --artifacts-destination /store/artifacts
      --allowed-hosts mlflow:5000,localhost:*,127.0.0.1:*
    ports:
      - 127.0.0.1:5000:5000
    volumes:
      - store:/store
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5000/health')"]
      interval: 5s
      start_period: 90s

  trainer:
    <<: *image
    depends_on:
      mlflow:
        condition: service_healthy
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
    volumes:
      - ${DATA_DIR:-../data}:/data:ro
      - runs:/runs

volumes:
  store:
  runs:
