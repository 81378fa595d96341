FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY dkmeans dkmeans
RUN python -m venv /opt/dkmeans && /opt/dkmeans/bin/pip install --no-cache-dir ".[delta,geotiff,hdf5,netcdf,s3]"

FROM python:3.11-slim
COPY --from=build /opt/dkmeans /opt/dkmeans
RUN useradd --uid 1000 dkmeans && install -d -o dkmeans /data
# Kernels are compiled on first use, for the processor they run on, and kept beside the data.
ENV PATH=/opt/dkmeans/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/data/.kernels
USER 1000:1000
WORKDIR /data
CMD ["dkmeans", "fit", "--config", "job.toml"]
