"""The Store port on a lakeFS server."""
