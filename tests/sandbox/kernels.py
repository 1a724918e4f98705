"""Kernel releases, as `uname -r` prints them, by whether MongoDB 8 exits on them."""

BAD_KERNELS = ["6.19", "6.19.0-rc1", "6.19.14-arch1-1", "7.0-rc2", "7.0.0-30-generic", "7.0.13"]
GOOD_KERNELS = ["6.1.0-19-amd64", "6.2.0", "6.18.44", "7.0.14", "7.0.130", "7.1.5", "10.0.1", "odd"]
