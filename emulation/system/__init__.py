"""The testbed's use of the machine: namespaces, processes, system programs and load."""
