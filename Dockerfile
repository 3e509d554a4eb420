FROM python:3.11.14-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/watermaster && /opt/watermaster/bin/pip install --no-cache-dir .

FROM python:3.11.14-slim-bookworm
RUN useradd --uid 10001 --create-home watermaster && install -d -o watermaster /data
COPY --from=build /opt/watermaster /opt/watermaster
ENV PATH=/opt/watermaster/bin:$PATH
ENV PYTHONUNBUFFERED=1
ENV HEALTH_URL=http://127.0.0.1:8000/healthz
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
# The service's TLS certificate, if it has one, does not name the loopback address.
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import httpx, os; httpx.get(os.environ['HEALTH_URL'], verify=False, trust_env=False).raise_for_status()"]
ENTRYPOINT ["watermaster"]
CMD ["serve", "/site/site.toml"]
