# Three virtual networks over two optical and four wireless domains, after Katsalis et al.,
# "Content Placement in Heterogeneous End-to-End Virtual Networks". The numbers are our own.
#
#   origin -- core -- metro -- lte-north, wifi-north
#               \
#                lte-south, wifi-south
version: 1
topology:
  storage: 10%
  cores: 0
  link_capacity: 20 Mbps
  link_delay: 2 ms
  sites:
    - {name: core}
    - {name: metro}
    - {name: lte-north}
    - {name: wifi-north}
    - {name: lte-south}
    - {name: wifi-south}
  links:
    - {a: core, b: metro}
    - {a: metro, b: lte-north}
    - {a: metro, b: wifi-north}
    - {a: core, b: lte-south}
    - {a: core, b: wifi-south}
  ingress:
    - {site: core, capacity: 20 Mbps, delay: 20 ms}
catalog:
  generator: uniform
  videos: 100
  duration: 10 s
  segment: 1 s
  representations:
    - {name: high, bitrate: 300 kbps}
    - {name: low, bitrate: 100 kbps}
hetnet:
  popularity: spatial
  placement_cost: {least: 0, most: 0.2}
  site_costs: {core: 0.02, metro: 0.05}
  networks:
    - name: premium
      viewers: 8
      willingness: {least: 6, most: 10}
      mobility:
        lte-north: {lte-north: 80%, wifi-north: 10%, lte-south: 10%}
        wifi-north: {wifi-north: 70%, lte-north: 30%}
        lte-south: {lte-south: 80%, lte-north: 20%}
    - name: budget
      viewers: 16
      willingness: 2
      mobility:
        lte-south: {lte-south: 40%, wifi-south: 60%}
        wifi-south: {wifi-south: 90%, lte-south: 10%}
    - {name: campus, viewers: 6, willingness: 4, site: wifi-north}
demand: {generator: networks}
