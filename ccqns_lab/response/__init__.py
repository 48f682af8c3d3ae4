"""The Bloch map that a train leaves under a given spectrum, from its exact filter."""
