# Two sites and one video. Put your own network and catalog here.
version: 1
topology:
  storage: 1 GB
  cores: 1
  sites: [{name: west}, {name: east}]
  links: [{a: west, b: east, capacity: 1 Gbps, delay: 2 ms}]
  ingress: [{site: west, capacity: 1 Gbps, delay: 10 ms}]
catalog:
  segment: 1 s
  videos:
    - name: film
      duration: 8 s
      representations:
        - {name: "0", bitrate: 400 kbps}
        - {name: "1", bitrate: 150 kbps, cpu: 30 ms}
# An initial guess at the demand. The controller replaces it with what the caches measure.
demand: {generator: zipf, viewers: 10}
planning: {period: 1 h, history: 1 d}
