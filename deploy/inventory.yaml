version: 1
scenario: network.yaml
fill: {rate: 200 Mbps}
steering: {url: "http://10.3.0.2:8070"}
gateway: {ip: 10.0.0.1, mac: "02:00:00:00:00:01"}
sites:
  west:
    dpid: 0x1
    ports: {east: 101, origin: 102}
    server: {ip: 10.1.0.2, mac: "02:00:00:01:00:02", port: 1, control_url: "http://172.16.1.2:8080"}
    viewers:
      - {prefix: 10.1.1.0/24, mac: "02:00:00:01:01:02", port: 2}
  east:
    dpid: 0x2
    ports: {west: 100}
    server: {ip: 10.2.0.2, mac: "02:00:00:02:00:02", port: 1, control_url: "http://172.16.2.2:8080"}
    viewers:
      - {prefix: 10.2.1.0/24, mac: "02:00:00:02:01:02", port: 2}
origin:
  dpid: 0x3
  ports: {west: 100}
  server: {ip: 10.3.0.2, mac: "02:00:00:03:00:02", port: 1, http_port: 8000}
