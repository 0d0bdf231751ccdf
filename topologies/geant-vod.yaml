# The experiment of section V of Claeys et al., "Proactive Multi-tenant Cache Management for
# Virtualized ISP Networks". Its trace is private, so this workload is synthetic.
# docs/tenant-ilp.md lists our assumptions.
#
# Sites and links are `geant` in SNDlib (Orlowski, Pioro, Tomaszewski and Wessaly).
version: 1
topology:
  storage: 0.5% # for the edge sites, which have a tenth of a core site's storage
  cores: 0
  link_capacity: 500 Mbps
  sites:
    - {name: DE, latitude: 50.11, longitude: 8.68, storage: 5%}
    - {name: FR, latitude: 48.86, longitude: 2.35, storage: 5%}
    - {name: UK, latitude: 51.51, longitude: -0.13, storage: 5%}
    - {name: AT, latitude: 48.21, longitude: 16.37, storage: 5%}
    - {name: IT, latitude: 45.46, longitude: 9.19, storage: 5%}
    - {name: NL, latitude: 52.32, longitude: 4.94, storage: 5%}
    - {name: CZ, latitude: 50.08, longitude: 14.44, storage: 5%}
    - {name: HU, latitude: 47.5, longitude: 19.09, storage: 5%}
    - {name: SE, latitude: 59.36, longitude: 17.87, storage: 5%}
    - {name: CH, latitude: 46.2, longitude: 6.14, storage: 5%}
    - {name: BE, latitude: 50.85, longitude: 4.35}
    - {name: ES, latitude: 40.42, longitude: -3.7}
    - {name: GR, latitude: 37.98, longitude: 23.58}
    - {name: HR, latitude: 45.81, longitude: 15.96}
    - {name: IE, latitude: 53.34, longitude: -6.26}
    - {name: IL, latitude: 32.07, longitude: 34.81}
    - {name: LU, latitude: 49.61, longitude: 6.13}
    - {name: NY, latitude: 40.67, longitude: -73.94}
    - {name: PL, latitude: 52.4, longitude: 16.89}
    - {name: PT, latitude: 38.71, longitude: -9.14}
    - {name: SI, latitude: 46.06, longitude: 14.51}
    - {name: SK, latitude: 48.15, longitude: 17.13}
  links:
    - {a: AT, b: CH, capacity: 1 Gbps}
    - {a: AT, b: DE, capacity: 1 Gbps}
    - {a: AT, b: HU, capacity: 1 Gbps}
    - {a: AT, b: NY}
    - {a: AT, b: SI}
    - {a: BE, b: FR}
    - {a: BE, b: LU}
    - {a: BE, b: NL}
    - {a: CH, b: FR, capacity: 1 Gbps}
    - {a: CH, b: IT, capacity: 1 Gbps}
    - {a: CZ, b: DE, capacity: 1 Gbps}
    - {a: CZ, b: PL}
    - {a: CZ, b: SK}
    - {a: DE, b: FR, capacity: 1 Gbps}
    - {a: DE, b: GR}
    - {a: DE, b: IE}
    - {a: DE, b: IT, capacity: 1 Gbps}
    - {a: DE, b: NL, capacity: 1 Gbps}
    - {a: DE, b: SE, capacity: 1 Gbps}
    - {a: ES, b: FR}
    - {a: ES, b: IT}
    - {a: ES, b: PT}
    - {a: FR, b: LU}
    - {a: FR, b: UK, capacity: 1 Gbps}
    - {a: GR, b: IT}
    - {a: HR, b: HU}
    - {a: HR, b: SI}
    - {a: HU, b: SK}
    - {a: IE, b: UK}
    - {a: IL, b: IT}
    - {a: IL, b: NL}
    - {a: NL, b: UK, capacity: 1 Gbps}
    - {a: NY, b: UK}
    - {a: PL, b: SE}
    - {a: PT, b: UK}
    - {a: SE, b: UK, capacity: 1 Gbps}
  ingress:
    - {site: DE, capacity: 1 Gbps, delay: 10 ms}
catalog:
  generator: uniform
  videos: 5644
  duration: 90 min
  segment: 1 s
  representations:
    - {name: sd, bitrate: 1 Mbps}
tenants: {generator: even, count: 2, lease: 5%}
demand:
  generator: zipf
  sites: [BE, ES, GR, HR, IE, IL, LU, NY, PL, PT, SI, SK]
  viewers: 17.2054 # gives an average of 104,217 requests in 31 days
  alpha: 0.87 # chosen so that 30% of a day's titles were not requested in the previous three days
  q: 5
  similarity: 1
variation:
  churn: 10% # chosen so that a history of three days gives the best forecast
  schedule:
    - {duration: 1 h, level: 120} # Saturday
    - {duration: 8 h, level: 15}
    - {duration: 7.5 h, level: 120}
    - {duration: 3.5 h, level: 210}
    - {duration: 2 h, level: 450}
    - {duration: 2 h, level: 210}
    - {duration: 1 h, level: 104} # Sunday
    - {duration: 8 h, level: 13}
    - {duration: 7.5 h, level: 104}
    - {duration: 2 h, level: 390}
    - {duration: 5.5 h, level: 182}
    - {duration: 1 h, level: 64} # Monday
    - {duration: 8 h, level: 8}
    - {duration: 7.5 h, level: 64}
    - {duration: 3.5 h, level: 112}
    - {duration: 2 h, level: 240}
    - {duration: 2 h, level: 112}
    - {duration: 1 h, level: 64} # Tuesday
    - {duration: 8 h, level: 8}
    - {duration: 7.5 h, level: 64}
    - {duration: 3.5 h, level: 112}
    - {duration: 2 h, level: 240}
    - {duration: 2 h, level: 112}
    - {duration: 1 h, level: 64} # Wednesday
    - {duration: 8 h, level: 8}
    - {duration: 7.5 h, level: 64}
    - {duration: 2 h, level: 240}
    - {duration: 5.5 h, level: 112}
    - {duration: 1 h, level: 64} # Thursday
    - {duration: 8 h, level: 8}
    - {duration: 7.5 h, level: 64}
    - {duration: 3.5 h, level: 112}
    - {duration: 2 h, level: 240}
    - {duration: 2 h, level: 112}
    - {duration: 1 h, level: 88} # Friday
    - {duration: 8 h, level: 11}
    - {duration: 7.5 h, level: 88}
    - {duration: 3.5 h, level: 154}
    - {duration: 2 h, level: 330}
    - {duration: 2 h, level: 154}
viewing:
  start: 7 d # the first week is used only as history for forecasts and to warm up the caches
  duration: 24 d
  mix: {steady: 100%}
  buffer: 1 s
planning:
  period: 1 d
  demand: weekly
  history: 3 d
