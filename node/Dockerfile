# Built from the repository's root: docker build -f node/Dockerfile .
ARG BASE=python:3.12-slim
FROM ${BASE}

COPY requirements.lock /source/
RUN python3 -m venv /opt/equicache \
 && /opt/equicache/bin/pip install --no-cache-dir --no-compile --requirement /source/requirements.lock \
 && python3 -m compileall -qq -j 0 -x '/(tests|lexers|pip)/' /opt/equicache/lib
COPY pyproject.toml README.md LICENSE /source/
COPY node/equicache /source/node/equicache
# The user is the broker's, so that a password volume has one owner whichever mounts it first.
RUN /opt/equicache/bin/pip install --no-cache-dir --no-deps /source \
 && install -d -o 1883 -g 1883 -m 700 /state /credentials
COPY --chown=1883:1883 examples /examples

ENV PATH=/opt/equicache/bin:$PATH PYTHONUNBUFFERED=1
USER 1883:1883
VOLUME /state
ENTRYPOINT ["equicache"]
