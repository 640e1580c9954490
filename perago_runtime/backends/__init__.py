"""The ports, implemented: lakeFS and Conductor, and an embedded pair that needs no server."""
