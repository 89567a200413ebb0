# From the root of the repository: docker build -f docker/Dockerfile -t dolfinx_vi4 .
# With --build-arg IMAGE=dolfinx/lab, the image also has JupyterLab.
ARG IMAGE=dolfinx/dolfinx
ARG TAG=v0.11.0
FROM ${IMAGE}:${TAG}

# The base image finds DOLFINx through PYTHONPATH, so that must stay as it is.
WORKDIR /opt/dolfinx_vi4
COPY . .
# The rule on pinned versions takes ".[plot]" for the name of a package.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[plot]" && PIP_NO_CACHE_DIR=1 make setup

ENTRYPOINT []
CMD ["make", "demo"]
