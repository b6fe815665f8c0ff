# One image for all three roles. From the top of the repository:
#   docker build -f deploy/Dockerfile -t cachepact .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY shared shared
COPY cp_agent cp_agent
COPY cdn_agent cdn_agent
COPY mediator mediator
RUN python -m venv /opt/cachepact && /opt/cachepact/bin/pip install --no-cache-dir .
# The image may run on another processor than the one that builds it.
RUN /opt/cachepact/bin/cachepact compile --portable

FROM python:3.12-slim
COPY --from=build /opt/cachepact /opt/cachepact
RUN useradd --uid 10001 --no-create-home cachepact \
    && install -d -o cachepact /party /party/results
ENV PATH=/opt/cachepact/bin:$PATH MALLOC_ARENA_MAX=1
USER 10001
WORKDIR /party
CMD ["cachepact", "--help"]
