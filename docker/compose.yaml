name: bclightning

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile
  args:
    TORCH: ${TORCH:-cpu}

x-trainer: &trainer
  # Data loaders and NCCL pass tensors through /dev/shm, of which Docker gives 64 MB.
  shm_size: ${SHM_SIZE:-8gb}
  depends_on:
    mlflow:
      condition: service_healthy
  environment:
    MLFLOW_TRACKING_URI: http://mlflow:5000
    BCLIGHTNING_MLFLOW_UI: http://127.0.0.1:5000
    HF_HOME: /runs/huggingface
  volumes:
    - ${DATA_DIR:-../data}:/data:ro
    - runs:/runs

services:
  mlflow:
    build: *build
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
    <<: *trainer
    build: *build

  trainer-gpu:
    <<: *trainer
    profiles: [gpu]
    build:
      <<: *build
      args:
        TORCH: ${TORCH_GPU:-cu130}
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

volumes:
  store:
  runs:
