# origin -- west -- north
#              \    /
#               east
version: 1
topology:
  storage: 30 kB
  cores: 1
  link_capacity: 1 Mbps
  link_delay: 2 ms
  sites: [{name: west}, {name: north}, {name: east}]
  links: [{a: west, b: north}, {a: north, b: east}, {a: west, b: east}]
  ingress: [{site: west, capacity: 2 Mbps, delay: 20 ms}]
catalog: content/catalog.yaml
demand: {generator: zipf, viewers: 4}
tenants: [{name: studio, lease: 25 kB, videos: [film]}]
max_transcode_latency: 3 s
planning: {period: 6 h, history: 24 min}
