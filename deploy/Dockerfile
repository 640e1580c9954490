# Build from the repository's root:  docker build -f deploy/Dockerfile -t perago-runtime:0.1.0 .
# Then extend the image with your tasks, as the stage `example` does.

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY requirements/runtime.txt ./
RUN pip install --no-cache-dir --no-deps --prefix /install --ignore-installed --requirement runtime.txt
COPY LICENSE README.md pyproject.toml ./
COPY perago_runtime perago_runtime
RUN pip install --no-cache-dir --no-deps --prefix /install .

FROM python:3.11-slim-bookworm AS base
COPY --from=build /install /usr/local
RUN useradd --uid 10001 --no-create-home --home-dir /tmp --shell /usr/sbin/nologin perago \
    && install --directory --owner 10001 /scratch
ENV HOME=/tmp \
    PERAGO_HOME=/scratch/home \
    PERAGO_WORKSPACE_ROOT=/scratch/workspaces \
    PYTHONUNBUFFERED=1
WORKDIR /app
# A number, so that Kubernetes can tell that it is not root.
USER 10001
EXPOSE 9464
HEALTHCHECK --start-period=60s CMD ["python", "-S", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
# No init is needed: the worker handles signals as process 1, and functions' orphans are reaped below it.
ENTRYPOINT ["perago"]
CMD ["start", "tasks", "--listen", "0.0.0.0:9464"]

FROM base AS example
COPY workers tasks

FROM base AS runtime
