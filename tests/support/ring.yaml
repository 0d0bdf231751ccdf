# A ring on which the simulator is checked against the testbed. No constant of the simulator may be
# fitted to it. It is small, so that several testbeds run at once on two cores.
version: 1
topology:
  storage: 8%
  cores: 0.05
  link_capacity: 800 kbps
  ingress_capacity: 1 Mbps
  ingress_delay: 30 ms
  sites: [{name: north}, {name: east}, {name: south}, {name: west}]
  links:
    - {a: north, b: east, delay: 4 ms}
    - {a: east, b: south, delay: 6 ms}
    - {a: south, b: west, delay: 4 ms}
    - {a: west, b: north, delay: 8 ms}
  ingress: [{site: north}, {site: south}]
catalog:
  generator: uniform
  videos: 24
  duration: 24 s
  segment: 2 s
  representations:
    - {name: high, bitrate: 320 kbps}
    - {name: medium, bitrate: 160 kbps, cpu: 30 ms}
    - {name: low, bitrate: 80 kbps, cpu: 20 ms}
demand: {generator: zipf, viewers: 5, alpha: 0.9, q: 2, similarity: 0.6}
viewing: {duration: 60 s, watch: 24 s, buffer: 10 s}
