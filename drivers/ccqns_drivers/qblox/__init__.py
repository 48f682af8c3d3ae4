"""The Qblox Cluster."""
