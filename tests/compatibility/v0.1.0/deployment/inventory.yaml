version: 1
scenario: network.yaml
planner: cad
planner_limit: 5 min
periodic: true
manifests: /{video}/manifest.mpd
fill: {rate: 200 Mbps, window: 01:00-06:30}
steering: {url: "http://127.0.0.1:8070", ttl: 20 s}
gateway: {ip: 127.0.0.254, mac: "02:00:00:00:00:01"}
sites:
  west:
    dpid: 0x1a
    ports: {north: 3, east: 4, origin: 5}
    server:
      ip: 127.1.0.2
      mac: "02:00:00:01:00:02"
      port: 1
      control_url: http://127.0.0.1:8081
      viewer_url: https://west.example
    viewers:
      - {prefix: 192.0.2.0/25, mac: "02:00:00:01:01:02", port: 2}
  north:
    dpid: 2
    ports: {west: 3, east: 4}
    server:
      ip: 127.2.0.2
      mac: "02:00:00:02:00:02"
      port: 1
      http_port: 8088
      control_url: http://127.0.0.1:8082
    viewers:
      - {prefix: 192.0.2.128/25, mac: "02:00:00:02:01:02", port: 2}
  east:
    dpid: "000000000000002b"
    ports: {west: 3, north: 4}
    server:
      ip: 127.3.0.2
      mac: "02:00:00:03:00:02"
      port: 1
      control_url: http://127.0.0.1:8083
    viewers:
      - {prefix: 198.51.100.0/24, mac: "02:00:00:03:01:02", port: 2}
      - {prefix: 203.0.113.0/24, mac: "02:00:00:03:02:02", port: 5}
origin:
  dpid: 0x4
  ports: {west: 2}
  server: {ip: 127.4.0.2, mac: "02:00:00:04:00:02", port: 1, http_port: 8000}
