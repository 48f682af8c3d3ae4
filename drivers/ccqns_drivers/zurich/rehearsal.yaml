# A Zurich Instruments station with no hardware. It needs ccqns-lab[laboneq].
# For a real one, give the controller `type: ccqns_drivers.LabOneQController`, and `setup` in place of `qubit`.
instruments:
  qubit:
    type: ccqns_drivers.Calibration
    parameters:
      qubit_frequency_hz: {initial_value: 5.0e+9}
      full_scale_rabi_mhz: {initial_value: 200}
      reset_time_us: {initial_value: 2}  # A real qubit needs several T1.
      readout_frequency_hz: {initial_value: 7.2e+9}
      readout_amplitude: {initial_value: 0.2}
      readout_duration_ns: {initial_value: 1000}

  controller:
    type: ccqns_drivers.zurich.rehearsal.RehearsalController
    init:
      drive: q0/drive
      measure: q0/measure
      acquire: q0/acquire
      qubit:
        factory: ccqns_sim.waveform_qubit
        options: {device: gaussian-line, seed: 0, shots: 100000}
        full_scale_rabi_mhz: 200
