# One image for the driver, the scheduler and the workers. From the project's root:
#
#     docker build -f deploy/Dockerfile -t dxtreme .

FROM python:3.11-slim AS build
ARG EXTRAS=cloud,dashboard,gateway
COPY pyproject.toml README.md LICENSE /src/
COPY dxtreme /src/dxtreme
RUN python -m venv /opt/dxtreme && /opt/dxtreme/bin/pip install --no-cache-dir "/src[${EXTRAS}]"
# The kernels go into the installation, where a volume mounted on the home folder cannot hide them.
# They fit the builder's kind of processor. Another kind compiles its own into the user's cache.
RUN /opt/dxtreme/bin/dxtreme compile
# Dask Gateway starts a cluster with these two commands, which Dask itself no longer installs.
COPY deploy/gateway/dask-scheduler deploy/gateway/dask-worker /opt/dxtreme/bin/

FROM python:3.11-slim
COPY --from=build /opt/dxtreme /opt/dxtreme
RUN useradd --create-home --uid 1000 dxtreme
ENV PATH=/opt/dxtreme/bin:$PATH
# A number, so that Kubernetes can check runAsNonRoot.
USER 1000
WORKDIR /home/dxtreme
# The demo checks the installation.
RUN dxtreme demo
# No ENTRYPOINT, since the Dask operator and Dask Gateway give whole commands.
CMD ["dxtreme", "--help"]
