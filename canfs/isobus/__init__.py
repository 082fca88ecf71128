"""ISO 11783-13, the ISOBUS file server, from CAN frames up to a `Source` and a server."""
