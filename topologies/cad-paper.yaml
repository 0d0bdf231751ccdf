# The experiment of section V-B of Diab and Hefeeda, "Joint Content Distribution and Traffic
# Engineering of Adaptive Videos in Telco-CDNs". docs/reproducing-cad.md lists our assumptions.
version: 1
topology:
  from: att-east
  storage: 10%
  cores: 16
  link_capacity: 500 Mbps
  ingress_capacity: 400 Mbps
catalog:
  generator: uniform
  videos: 1000
  duration: 4324 s # 6 TB in all
  segment: 1 s
  representations:
    - {name: 5000k, bitrate: 5 Mbps}
    - {name: 3500k, bitrate: 3.5 Mbps, cpu: 0.61 s}
    - {name: 1500k, bitrate: 1.5 Mbps, cpu: 0.45 s}
    - {name: 500k, bitrate: 500 kbps, cpu: 0.38 s}
    - {name: 300k, bitrate: 300 kbps, cpu: 0.34 s}
    - {name: 200k, bitrate: 200 kbps, cpu: 0.31 s}
    - {name: 100k, bitrate: 100 kbps, cpu: 0.28 s}
demand:
  generator: zipf
  # This is the mean level of the schedule below, so each level is a number of viewers per site.
  viewers: 34.930556
  alpha: 1.5
  q: 5
  similarity: 0.5
variation:
  # The paper's Table I. Friday, Saturday and Sunday each have three stages, which start at
  # midnight, 1 am and 4 pm.
  schedule:
    - {duration: 1 h, level: 20}
    - {duration: 15 h, level: 10}
    - {duration: 8 h, level: 40}
    - {duration: 1 h, level: 35}
    - {duration: 15 h, level: 30}
    - {duration: 8 h, level: 70}
    - {duration: 1 h, level: 50}
    - {duration: 15 h, level: 30}
    - {duration: 8 h, level: 60}
viewing:
  duration: 3 d
  mix: {early: 40%, drop_out: 35%, steady: 25%}
planning:
  period: 1 d
  demand: expected
max_transcode_latency: 5 s
