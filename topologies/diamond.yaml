# Four sites, small enough to plan on paper.
#
#                     north
#                   /       \
#    origin --- west         east
#                   \       /
#                     south
#
# West has room for `news/high`, the master of `news`, and east has no storage. East's viewers need
# 2.4 Mbps of that representation. One path carries only 2 Mbps, so the traffic has to be split
# between north and south.
version: 1
topology:
  link_capacity: 2 Mbps
  link_delay: 2 ms
  sites:
    - {name: west, storage: 500 kB, cores: 0.2}
    - {name: north, storage: 0 B, cores: 0}
    - {name: south, storage: 0 B, cores: 0}
    - {name: east, storage: 0 B, cores: 0}
  links:
    - {a: west, b: north}
    - {a: west, b: south}
    - {a: north, b: east}
    - {a: south, b: east}
  ingress:
    - {site: west, capacity: 3 Mbps, delay: 20 ms}
catalog:
  segment: 1 s
  videos:
    - name: news
      duration: 10 s
      representations: &ladder
        - {name: high, bitrate: 400 kbps}
        - {name: low, bitrate: 100 kbps, cpu: 20 ms}
    - name: film
      duration: 20 s
      representations: *ladder
demand:
  rates:
    - {site: east, video: news, representation: high, rate: 2.4 Mbps}
    - {site: west, video: news, representation: high, rate: 2 Mbps}
    - {site: west, video: news, representation: low, rate: 400 kbps}
    - {site: west, video: film, representation: high, rate: 1.2 Mbps}
max_link_utilization: 80%
viewing:
  duration: 10 s
  watch: 5 s
  buffer: 3 s
