# Builds the slim ddbridge image (the default target), and the shop's Python image on top of it.
#   docker build -f docker/Dockerfile -t ddbridge .
ARG BASE_IMAGE=debian:trixie-slim

FROM ${BASE_IMAGE} AS python
ENV LANG=C.UTF-8
RUN apt-get update \
 && apt-get install -y --no-install-recommends python3 \
 && apt-get clean && rm -rf /var/lib/apt/lists/*

# Erlang compiles the agent into the wheel here, and is left behind with pip and the build tools.
FROM python AS build
RUN apt-get update \
 && apt-get install -y --no-install-recommends erlang-base python3-venv \
 && apt-get clean && rm -rf /var/lib/apt/lists/*
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY docker/build-requirements.txt docker/requirements.txt ./
RUN python3 -m venv /opt/build \
 && python3 -m venv --without-pip /opt/ddbridge \
 && /opt/build/bin/pip install --require-hashes --only-binary :all: -r build-requirements.txt \
 && /opt/build/bin/pip --python /opt/ddbridge install --require-hashes --only-binary :all: -r requirements.txt
COPY LICENSE README.md hatch_build.py pyproject.toml ./
COPY erlang_src erlang_src
COPY bridge bridge
# With --no-index, a dependency that the lock lacks fails the build.
RUN /opt/build/bin/hatchling build --target wheel \
 && /opt/build/bin/pip --python /opt/ddbridge install --no-index --find-links dist 'ddbridge[metrics]'

FROM python AS runtime
RUN useradd --uid 10001 app && install -d -o app -g app /home/app
ENV PATH=/opt/ddbridge/bin:$PATH PYTHONUNBUFFERED=1
# A number, since Kubernetes cannot check runAsNonRoot against a name.
USER 10001
ENTRYPOINT ["ddbridge"]
CMD ["--help"]
COPY --from=build /opt/ddbridge /opt/ddbridge

FROM runtime AS shop
WORKDIR /shop
COPY --chown=app docker/*.py docker/shop/*.py ./

FROM runtime AS ddbridge
