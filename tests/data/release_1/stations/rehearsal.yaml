# A Qblox station with no hardware. It needs ccqns-lab[vendor-tests].
# For a real one, give the cluster `type: qblox_instruments.Cluster` and `init: {identifier: ITS_ADDRESS}`.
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
      readout_delay_ns: {initial_value: 200}

  cluster:
    type: ccqns_drivers.qblox.rehearsal.RehearsalCluster
    init:
      modules: {2: QCM-RF, 4: QRM-RF}
      qubit:
        factory: ccqns_sim.waveform_qubit
        options: {device: gaussian-line, seed: 0, shots: 100000}
        full_scale_rabi_mhz: 200

  controller:
    type: ccqns_drivers.QbloxController
    init: {cluster: cluster, drive_slot: 2, drive_output: 0, readout_slot: 4}
    parameters:
      drive_if_mhz: {initial_value: 100}
      readout_if_mhz: {initial_value: 50}
