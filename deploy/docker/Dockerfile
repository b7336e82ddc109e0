# From the top of the repository: docker build --file deploy/docker/Dockerfile --tag fabdask .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY fabdask fabdask
RUN python -m venv /opt/fabdask && /opt/fabdask/bin/pip install --no-cache-dir ".[s3,dashboard]"

FROM python:3.11-slim
COPY --from=build /opt/fabdask /opt/fabdask
RUN useradd --create-home --uid 1000 fabdask
# Tasks are the unit of parallel work, so BLAS keeps to one thread. A task's memory is not the worker's to spill,
# so a paused worker would never resume.
ENV PATH=/opt/fabdask/bin:$PATH \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False
USER 1000
WORKDIR /home/fabdask
CMD ["fabdask", "--help"]
