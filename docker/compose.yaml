# From the root of the repository: docker compose -f docker/compose.yaml run --rm demo
name: dolfinx_vi4

x-service: &service
  build: &build
    context: ..
    dockerfile: docker/Dockerfile
    args:
      TAG: ${DOLFINX_TAG:-v0.11.0}
  init: true
  shm_size: 512m # for MPI, whose ranks talk through shared memory
  volumes:
    - ../results:/opt/dolfinx_vi4/results
    # Commands run as this file's owner, who is also given results/.
    - ../LICENSE:/run/clone-owner:ro

services:
  demo:
    <<: *service
    command: [make, demo]

  test:
    <<: *service
    command: [make, test]

  lab:
    <<: *service
    build:
      <<: *build
      args:
        IMAGE: dolfinx/lab
        TAG: ${DOLFINX_TAG:-v0.11.0}
    # Jupyter makes a token and prints it with the address to open.
    command: [jupyter, lab, --ip=0.0.0.0, --no-browser, --allow-root]
    working_dir: /opt/dolfinx_vi4/results
    ports:
      - "127.0.0.1:8888:8888"
