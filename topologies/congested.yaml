# Adaptive viewers who want more than the links can carry, at a size that the testbed runs unscaled.
#
# Sites and links are the north-eastern half of att-east. At the highest bitrate, a site's viewers
# would take 1.6 Mbps, and all viewers twice what the three ingress links carry.
version: 1
topology:
  storage: 5%
  cores: 0.05
  link_capacity: 1 Mbps
  ingress_capacity: 2 Mbps
  ingress_delay: 20 ms
  sites:
    - {name: CMBR, latitude: 42.38, longitude: -71.11}
    - {name: NY54, latitude: 40.71, longitude: -74.01}
    - {name: PHLA, latitude: 39.95, longitude: -75.16}
    - {name: WASH, latitude: 38.9, longitude: -77.04}
    - {name: RLGH, latitude: 35.77, longitude: -78.64}
    - {name: CLEV, latitude: 41.5, longitude: -81.7}
    - {name: ATLN, latitude: 33.75, longitude: -84.39}
    - {name: CHCG, latitude: 41.85, longitude: -87.65}
  links:
    - {a: NY54, b: CMBR}
    - {a: NY54, b: CHCG}
    - {a: NY54, b: PHLA}
    - {a: NY54, b: WASH}
    - {a: CMBR, b: PHLA}
    - {a: CHCG, b: CLEV}
    - {a: CHCG, b: PHLA}
    - {a: CLEV, b: PHLA}
    - {a: RLGH, b: ATLN}
    - {a: RLGH, b: WASH}
    - {a: ATLN, b: WASH}
    - {a: PHLA, b: WASH}
  ingress:
    - site: ATLN
    - site: CHCG
    - site: CMBR
catalog:
  generator: uniform
  videos: 30
  duration: 30 s
  segment: 2 s
  representations:
    - {name: high, bitrate: 400 kbps}
    - {name: medium, bitrate: 200 kbps, cpu: 30 ms}
    - {name: low, bitrate: 100 kbps, cpu: 20 ms}
demand:
  generator: zipf
  viewers: 4
  alpha: 1
  q: 2
  similarity: 0.8
viewing:
  duration: 60 s
  watch: 30 s
  buffer: 8 s
  abr: bola
