"""The waveform compiler: from sequences and circuits to I/Q samples. It knows no instrument."""
