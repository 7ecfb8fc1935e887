# One site: docker build -f Containerfile -t fewsense .
ARG BASE=python:3.12-slim
FROM ${BASE}

COPY pyproject.toml README.md LICENSE /tmp/fewsense/
COPY src /tmp/fewsense/src
RUN python3 -m venv /opt/fewsense \
 && /opt/fewsense/bin/pip install --quiet --no-cache-dir /tmp/fewsense \
 && rm -r /tmp/fewsense \
 && useradd --uid 1000 --create-home fewsense \
 && install -d -o fewsense -g fewsense /site

ENV PATH=/opt/fewsense/bin:/usr/local/bin:/usr/bin:/bin
USER 1000:1000
VOLUME /site
EXPOSE 8080
# Any answer is health: a restart brings back neither a lost broker nor a lost sensor. /healthz tells of those.
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s \
  CMD ["python3", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080, timeout=5); c.request('GET', '/healthz'); c.getresponse()"]
ENTRYPOINT ["fewsense", "start", "/site", "--http", "0.0.0.0:8080"]
