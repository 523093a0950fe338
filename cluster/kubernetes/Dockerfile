# One image for scheduler, workers and client. From the repository's root:
#   docker build -f cluster/kubernetes/Dockerfile -t REGISTRY/gmrfdask:0.1.0 .
FROM python:3.11-slim

# rasterio's wheels link to the system's expat, which the slim image leaves out.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY gmrfdask /src/gmrfdask
RUN pip install --no-cache-dir "/src[dashboard,s3]" && rm -rf /src

# Workers start with every kernel compiled. Compiled code is tied to a kind of CPU, so it is made
# for any x86 CPU with AVX2, and not for the builder's. For others, as ARM: --build-arg CPU=generic
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
# It is kept beside the package, where any user can read it, on a read-only file system too.
RUN gmrfdask compile

RUN useradd --create-home --uid 1000 gmrfdask
USER 1000
WORKDIR /home/gmrfdask
