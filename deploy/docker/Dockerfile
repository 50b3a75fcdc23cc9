# From the project's root: docker build -f deploy/docker/Dockerfile -t apio-gateway .
FROM python:3.14-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY gateway gateway
RUN python -m venv /opt/apio-gateway \
 && /opt/apio-gateway/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgresql,tracing]"

FROM python:3.14-slim-bookworm
COPY --from=build /opt/apio-gateway /opt/apio-gateway
RUN useradd --uid 10001 --no-create-home gateway \
 && install -d -o gateway -m 0700 /var/lib/apio-gateway
ENV PATH=/opt/apio-gateway/bin:$PATH APIO_GATEWAY_CONFIG=/etc/apio-gateway/gateway.yaml
USER 10001
EXPOSE 8080
# It reads listen and tls from the configuration.
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["apio-gateway", "health"]
ENTRYPOINT ["apio-gateway"]
CMD ["serve"]
