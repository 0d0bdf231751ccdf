# Paths start from this file's folder. Run it with:
#
#   telcocdn plan init.yaml
#   telcocdn simulate init.yaml --planner lru,cad,joint
version: 1

# `storage` and `cores` are those of each site; a percentage is of the whole catalog.
# `ingress` lists the sites that have a link to the origin.
topology:
  from: links.csv
  storage: 5%
  cores: 4
  ingress: [Bern]
  ingress_capacity: 140 Mbps
  ingress_delay: 20 ms

catalog: ../deployment/content/catalog.yaml

demand:
  table: demand.csv

viewing:
  duration: 1 min # how long viewers keep arriving, in `simulate` and `emulate`
  watch: 30 s

max_link_utilization: 90% # what planners may use of each link
