# The demo: the network of the CAD paper, with rates that a laptop can carry.
#
# Sites and links are the 16 easternmost nodes of AttMpls in the Internet Topology Zoo (Knight,
# Nguyen, Falkner, Bowden and Roughan; CC BY 4.0). Capacities are 1/25 of the paper's.
# Link delays are calculated from the sites' coordinates.
version: 1
topology:
  storage: 4%
  cores: 1
  link_capacity: 20 Mbps
  ingress_capacity: 16 Mbps
  ingress_delay: 50 ms
  sites:
    - {name: CMBR, latitude: 42.38, longitude: -71.11}
    - {name: NY54, latitude: 40.71, longitude: -74.01}
    - {name: PHLA, latitude: 39.95, longitude: -75.16}
    - {name: WASH, latitude: 38.9, longitude: -77.04}
    - {name: RLGH, latitude: 35.77, longitude: -78.64}
    - {name: ORLD, latitude: 28.54, longitude: -81.38}
    - {name: CLEV, latitude: 41.5, longitude: -81.7}
    - {name: ATLN, latitude: 33.75, longitude: -84.39}
    - {name: NSVL, latitude: 36.17, longitude: -86.78}
    - {name: CHCG, latitude: 41.85, longitude: -87.65}
    - {name: NWOR, latitude: 29.95, longitude: -90.08}
    - {name: STLS, latitude: 38.63, longitude: -90.2}
    - {name: KSCY, latitude: 39.11, longitude: -94.63}
    - {name: HSTN, latitude: 29.76, longitude: -95.36}
    - {name: DLLS, latitude: 32.78, longitude: -96.81}
    - {name: SNAN, latitude: 29.42, longitude: -98.49}
  links:
    - {a: NY54, b: CMBR}
    - {a: NY54, b: CHCG}
    - {a: NY54, b: PHLA}
    - {a: NY54, b: WASH}
    - {a: CMBR, b: PHLA}
    - {a: CHCG, b: CLEV}
    - {a: CHCG, b: PHLA}
    - {a: CHCG, b: STLS}
    - {a: CHCG, b: KSCY}
    - {a: CLEV, b: NSVL}
    - {a: CLEV, b: STLS}
    - {a: CLEV, b: PHLA}
    - {a: RLGH, b: ATLN}
    - {a: RLGH, b: WASH}
    - {a: ATLN, b: WASH}
    - {a: ATLN, b: NSVL}
    - {a: ATLN, b: STLS}
    - {a: ATLN, b: DLLS}
    - {a: ATLN, b: ORLD}
    - {a: PHLA, b: WASH}
    - {a: NSVL, b: STLS}
    - {a: NSVL, b: DLLS}
    - {a: STLS, b: DLLS}
    - {a: STLS, b: KSCY}
    - {a: NWOR, b: HSTN}
    - {a: NWOR, b: DLLS}
    - {a: NWOR, b: ORLD}
    - {a: HSTN, b: SNAN}
    - {a: HSTN, b: DLLS}
    - {a: HSTN, b: ORLD}
    - {a: SNAN, b: DLLS}
    - {a: DLLS, b: KSCY}
  ingress:
    - site: ATLN
    - site: CHCG
    - site: CMBR
catalog:
  generator: uniform
  videos: 60
  duration: 10 s
  segment: 1 s
  representations:
    - {name: high, bitrate: 400 kbps}
    - {name: medium, bitrate: 200 kbps, cpu: 30 ms}
    - {name: low, bitrate: 100 kbps, cpu: 20 ms}
    - {name: lowest, bitrate: 50 kbps, cpu: 15 ms}
demand:
  generator: zipf
  viewers: 8
  alpha: 1.5
  q: 5
  similarity: 0.5
max_transcode_latency: 5 s
max_cpu_utilization: 0.7
viewing:
  duration: 20 s
