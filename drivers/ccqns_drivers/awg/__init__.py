"""Arbitrary waveform generators with a sequence table, and a separate readout."""
