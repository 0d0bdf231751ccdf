# The network of inventory.yaml, with an OpenFlow switch at each site.
# The controller steers the video between the caches, and leaves all other traffic alone.
version: 2
scenario: network.yaml
forwarding: overlay
labels: 3900-3999                   # VLAN ids that nothing else uses
fill: {rate: 200 Mbps}
steering: {url: "http://10.3.0.2:8070"}
sites:
  west:
    dpid: 0x1
    ports: {east: 101}              # by the neighbour at the other end
    caches:
      - url: "http://10.1.0.2:8080"
        control_url: "http://172.16.1.2:8080"
        mac: "02:00:00:01:00:02"
        port: 1
    viewers: [10.1.1.0/24]
  east:
    dpid: 0x2
    ports: {west: 100}
    caches:
      - url: "http://10.2.0.2:8080"
        control_url: "http://172.16.2.2:8080"
        mac: "02:00:00:02:00:02"
        port: 1
    viewers: [10.2.1.0/24]
