# The service, PostgreSQL and a simulated plant. See docs/how-to/container.md.
name: watermaster

x-watermaster: &watermaster
  build: .
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  watermaster:
    <<: *watermaster
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD, in the environment or in a file named .env}
    ports: ["127.0.0.1:8000:8000"]
    volumes:
      - ./examples/container:/site:ro
      - spool:/data
    stop_grace_period: 30s
    depends_on:
      postgres:
        condition: service_healthy

  plant:
    <<: *watermaster
    command: [plant, /site/site.toml]
    volumes:
      - ./examples/container:/site:ro
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('plant', 4840), 5).close()"]

  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: watermaster
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD, in the environment or in a file named .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, watermaster]
      interval: 5s
      retries: 12

volumes:
  database:
  spool:
