"""The cache's part of the controller's plan: loading it, looking URLs up in it, and filling."""
