# From the repository's root:  docker build -f docker/Dockerfile -t mlinverse .
FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/mlinverse
# Without the [fenics] extra: the image has its own DOLFINx, PETSc and MPI.
RUN python3 -m pip install --no-cache-dir /opt/mlinverse

# Mount a folder here to bring scripts in and take results out.
WORKDIR /data
CMD ["mpirun", "-n", "8", "python3", "/opt/mlinverse/demos/teki_poisson2d.py"]
