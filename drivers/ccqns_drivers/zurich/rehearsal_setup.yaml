# A LabOne Q descriptor of one SHFQC. It is only emulated, so the server and the serial number do not exist.
dataservers:
  server: {host: rehearsal.invalid, port: 8004, instruments: [shfqc]}
instruments:
  SHFQC:
    - {address: DEV12000, uid: shfqc, options: SHFQC/QC6CH}
connections:
  shfqc:
    - {iq_signal: q0/drive, ports: SGCHANNELS/0/OUTPUT}
    - {iq_signal: q0/measure, ports: [QACHANNELS/0/OUTPUT]}
    - {acquire_signal: q0/acquire, ports: [QACHANNELS/0/INPUT]}
