"""What `canfs trace` is made of: reading logs, and putting traffic into words."""
