# The ten areas of Kuribayashi, "Virtual Cache & Virtual WAN Accelerator Function Placement for
# Cost-Effective Content Delivery Services". docs/virtual-caches.md lists our assumptions.
#
#   1 -- 2 -- 3 -- 4 -- 5     The origin is in area 3.
#   |    |    |    |    |
#   6 -- 7 -- 8 -- 9 -- 10
version: 1
topology:
  storage: 100%
  cores: 0
  link_capacity: 2 Gbps
  link_delay: 0.5 ms # 100 km
  sites:
    - {name: area1}
    - {name: area2}
    - {name: area3}
    - {name: area4}
    - {name: area5}
    - {name: area6}
    - {name: area7}
    - {name: area8}
    - {name: area9}
    - {name: area10}
  links:
    - {a: area1, b: area2}
    - {a: area2, b: area3}
    - {a: area3, b: area4}
    - {a: area4, b: area5}
    - {a: area6, b: area7}
    - {a: area7, b: area8}
    - {a: area8, b: area9}
    - {a: area9, b: area10}
    - {a: area1, b: area6}
    - {a: area2, b: area7}
    - {a: area3, b: area8}
    - {a: area4, b: area9}
    - {a: area5, b: area10}
  ingress:
    - {site: area3, capacity: 4 Gbps, delay: 0 ms}
catalog:
  generator: uniform
  videos: 10
  duration: 60 min
  segment: 1 s
  representations:
    - {name: sd, bitrate: 1 Mbps}
demand:
  generator: zipf
  viewers: 151.8987 # gives an average of 20 viewings per video, area and planning period
  alpha: 1
  q: 0
  similarity: 1
viewing:
  duration: 79 min
  mix: {steady: 100%}
planning:
  period: 79 min # also the holding time: it covers 20 viewings that start a minute apart
planners:
  # These prices correspond to the paper's Y = 6, its ratio of storage cost to circuit cost.
  vcache: {routing_price: 1, circuit_price: 1, storage_price: 777.6}
