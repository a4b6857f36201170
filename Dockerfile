# Any base with Python 3.11 or later, and its venv module, will do.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS wheel
COPY . /source
RUN /source/scripts/build

FROM ${BASE_IMAGE}
# What your objectives import, such as scikit-learn.
ARG PACKAGES=
COPY --from=wheel /source/dist /wheel
RUN python3 -m venv /opt/dmdist \
    && /opt/dmdist/bin/pip install --no-cache-dir "$(ls /wheel/*.whl)[cluster]" ${PACKAGES} \
    && useradd --create-home --uid 1000 dmdist \
    && install -d -o dmdist /checkpoints

USER dmdist
WORKDIR /home/dmdist
# With these, and with that file, Ray reports nothing and asks no cloud metadata server.
ENV PATH=/opt/dmdist/bin:$PATH \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
RUN echo "{}" > ray_bootstrap_config.yaml

CMD ["dmdist", "--help"]
