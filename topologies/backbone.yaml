# The network of `telcocdn dimension forward example`: att-east at the size of a real backbone.
# Its viewers cause about 100 Gbps of traffic, as much as the example's synthetic traffic table.
version: 1
topology:
  from: att-east
  storage: 0 B
  cores: 0
  link_capacity: 100 Gbps
  ingress_capacity: 100 Gbps
catalog:
  generator: uniform
  videos: 2000
  duration: 90 min
  segment: 4 s
  representations:
    - {name: uhd, bitrate: 16 Mbps}
    - {name: hd, bitrate: 5 Mbps}
demand: {generator: zipf, viewers: 600, alpha: 0.8}
viewing: {duration: 10 min, watch: 1 min, buffer: 12 s}
