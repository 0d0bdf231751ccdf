FROM debian:12-slim
WORKDIR /opt/telcocdn
COPY . .
RUN scripts/set-up && rm -rf /var/lib/apt/lists/* /root/.cache
ENTRYPOINT ["/opt/telcocdn/.venv/bin/telcocdn"]
CMD ["--help"]
