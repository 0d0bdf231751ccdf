"""The `catalog` and `package` commands, which prepare a user's videos."""
