# From the root of the repository: docker build -f docker/Dockerfile -t dolfinx_vi4 .
# With --build-arg IMAGE=dolfinx/lab, the image also has JupyterLab.
ARG IMAGE=dolfinx/dolfinx
ARG TAG=v0.11.0
FROM ${IMAGE}:${TAG}

# The base image finds DOLFINx through PYTHONPATH, so that must stay as it is.
WORKDIR /opt/dolfinx_vi4
COPY . .
# The caches of compiled loops and forms lie outside any home, since the container may run as another user.
ENV NUMBA_CACHE_DIR=/var/cache/dolfinx_vi4/numba XDG_CACHE_HOME=/var/cache/dolfinx_vi4
# The rule on pinned versions takes ".[plot]" for the name of a package.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[plot]" && PIP_NO_CACHE_DIR=1 make setup
# The installed package and the checkout, which make uses, each have their own compiled loops.
# PYTHONPATH ends in ":", which names the working directory. So the first is run from outside the checkout.
RUN env --chdir=/ python3 "$PWD/docker/warm_caches.py" && build/python docker/warm_caches.py \
    && mkdir -p results && chmod -R a+rwX . /var/cache/dolfinx_vi4

ENTRYPOINT ["/opt/dolfinx_vi4/docker/entrypoint.sh"]
CMD ["make", "demo"]
