# A station of two qubits with no hardware: ccqns run cross --station virtual
instruments:
  qubits:
    type: ccqns_drivers.Calibration
    parameters:
      qubit_frequency_hz: {initial_value: 5.0e+9}
      full_scale_rabi_mhz: {initial_value: 250}
      min_width_ns: {initial_value: 10}
      reset_time_us: {initial_value: 200}
      readout_duration_ns: {initial_value: 1000}

  virtual:
    type: ccqns_drivers.VirtualInstrument
    init:
      qubit:
        factory: ccqns_sim.waveform_qubit
        # The device is a bundled name or the path of a device file. It is simulated accurately
        # enough for this many shots of a setting.
        options: {device: cross, seed: 0, shots: 10000}
        full_scale_rabi_mhz: 250
        separation: 5
    parameters:
      sample_rate_hz: {initial_value: 1.0e+9}
