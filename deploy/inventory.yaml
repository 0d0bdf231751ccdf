# Two caches on a network of ordinary routers. overlay.yaml is the same network with switches.
version: 2
scenario: network.yaml
forwarding: none
fill: {rate: 200 Mbps}
steering: {url: "http://10.3.0.2:8070"}
sites:
  west:
    caches:
      - {url: "http://10.1.0.2:8080", control_url: "http://172.16.1.2:8080"}
    viewers: [10.1.1.0/24]
  east:
    caches:
      - {url: "http://10.2.0.2:8080", control_url: "http://172.16.2.2:8080"}
    viewers: [10.2.1.0/24]
