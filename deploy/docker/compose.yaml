# Two nodes on PostgreSQL, behind Caddy. Edit gateway.yaml, put the variables below in .env, and run:
#   docker compose up --build
x-node: &node
  build: {context: ../.., dockerfile: deploy/docker/Dockerfile}
  environment:
    PUBLIC_HOST: ${PUBLIC_HOST:?the name that people type}
    DATABASE_URL: postgresql://gateway:${DATABASE_PASSWORD:?openssl rand -hex 16}@database/gateway
    SECRET_KEY: ${SECRET_KEY:?openssl rand -hex 32}
    OIDC_SECRET: ${OIDC_SECRET:?the client secret}
  volumes: ["./gateway.yaml:/etc/apio-gateway/gateway.yaml:ro"]
  depends_on:
    database: {condition: service_healthy}
  networks: [front, store]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 35s
  restart: unless-stopped

services:
  gateway1: *node
  gateway2: *node
  balancer:
    image: caddy:2
    environment:
      PUBLIC_HOST: ${PUBLIC_HOST}
    ports: ["80:80", "443:443"]
    volumes: ["./Caddyfile:/etc/caddy/Caddyfile:ro", "certificates:/data"]
    networks:
      front: {ipv4_address: 172.29.0.2}
    restart: unless-stopped
  database:
    image: postgres:15
    environment:
      POSTGRES_USER: gateway
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [store]
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -U, gateway], interval: 2s, retries: 30}
    restart: unless-stopped

networks:
  front:
    ipam:
      config: [{subnet: 172.29.0.0/24, ip_range: 172.29.0.128/25}]
  store: {internal: true}

volumes:
  certificates:
  database:
