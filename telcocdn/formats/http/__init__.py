"""The formats that caches, viewers and the controller use in HTTP headers, URLs and bodies."""
