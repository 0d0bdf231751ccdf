"""The emulated network: Mininet, Open vSwitch, addresses and link shaping."""
