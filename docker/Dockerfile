# CPU:  docker build -f docker/Dockerfile -t bclightning .
# CUDA: docker build -f docker/Dockerfile -t bclightning --build-arg TORCH=cu130 .
FROM python:3.11-slim

# torch's CUDA wheels bring their own libraries, so both builds share this base; the host gives the driver.
ARG TORCH=cpu
ENV PYTHONUNBUFFERED=1 \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI="" \
    HOME=/tmp \
    USER=trainer

RUN pip install --no-cache-dir --index-url "https://download.pytorch.org/whl/${TORCH}" "torch>=2.6,<3" "torchvision>=0.21,<1"

COPY pyproject.toml README.md LICENSE /source/
COPY conf /source/conf
COPY bclightning /source/bclightning
# The version is that of the copied source.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "/source[dicom,joblib,pretrained]" \
    && useradd --uid 1000 trainer \
    && install -d -o trainer /runs /store

USER 1000
WORKDIR /runs
ENTRYPOINT ["python", "-m"]
CMD ["bclightning.train"]
