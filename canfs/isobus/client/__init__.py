"""One connection to a file server, offered as a `Source` of `Store`s."""
