"""The controller's persistent state, in a folder or in etcd."""
