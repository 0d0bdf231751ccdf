# docs/deployment.md says how to use this, and what has been run.
version: "3.9"

x-image: &image
  build: .
  image: telcocdn
  init: true
  environment:
    - TELCOCDN_TOKEN

# Each of these runs on the machine that has its addresses in deploy/inventory.yaml.
x-deployed: &deployed
  <<: *image
  profiles: [deployment]
  network_mode: host
  restart: unless-stopped

services:
  demo:
    <<: *image
    profiles: [demo]
    privileged: true
    command: [demo, --live, --host, 0.0.0.0]
    ports: ["127.0.0.1:8090:8090"]

  # With switches, name /config/overlay.yaml instead, and add --openflow-host.
  controller:
    <<: *deployed
    command: [controller, /config/inventory.yaml, --state, /state, --host, 172.16.3.1]
    volumes: ["./deploy:/config:ro", "state:/state"]

  steer:
    <<: *deployed
    command: [steer, --controller, "http://172.16.3.1:8090", --state, /state, --host, 10.3.0.2]
    volumes: ["steering:/state"]

  origin:
    <<: *deployed
    command: [origin, /content, --host, 10.3.0.2]
    volumes: ["./deploy/content:/content:ro"]

  cache-west:
    <<: *deployed
    command: [cache, --origin, "http://10.3.0.2:8000", --store, /store, --storage, 1 GB,
              --site, west, --host, 10.1.0.2, --host, 172.16.1.2]
    volumes: ["west:/store"]
    stop_grace_period: 40s

  cache-east:
    <<: *deployed
    command: [cache, --origin, "http://10.3.0.2:8000", --store, /store, --storage, 1 GB,
              --site, east, --host, 10.2.0.2, --host, 172.16.2.2]
    volumes: ["east:/store"]
    stop_grace_period: 40s

volumes:
  state:
  steering:
  west:
  east:
