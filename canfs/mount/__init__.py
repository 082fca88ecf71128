"""A `Filesystem` as a Linux folder: the pyfuse3 adapter, the daemon and its control channel."""
