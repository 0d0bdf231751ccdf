"""What caches, viewers and the controller exchange in HTTP headers, URLs and bodies."""
