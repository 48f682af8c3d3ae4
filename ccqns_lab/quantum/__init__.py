"""The commutator spectrum, which only a quantum bath has."""
