# From the top of the checkout:
#   docker build -f docker/Dockerfile -t dolfinx-slod .
#   docker run --rm -v "$PWD/out:/dolfinx-slod/out" dolfinx-slod    # the demos
#   docker run --rm --shm-size=1g dolfinx-slod make test            # the tests
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /dolfinx-slod
COPY . .

# The environment reuses the image's dolfinx, PETSc and MPI.
RUN make .venv/.installed-dev
ENV PATH=/dolfinx-slod/.venv/bin:$PATH

CMD ["bash", "-ec", "for demo in demos/demo_*.py; do python $demo --quick; done"]
