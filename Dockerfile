# tests/deploy/test_image.py carries out these steps without Docker.
FROM debian:12-slim
WORKDIR /opt/telcocdn
COPY . .
RUN scripts/set-up product && rm -rf /var/lib/apt/lists/* /root/.cache
# For `docker exec`, which ignores the entry point.
ENV PATH=/opt/telcocdn/.venv/bin:$PATH
ENTRYPOINT ["telcocdn"]
CMD ["--help"]
