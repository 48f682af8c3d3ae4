"""Any control stack, through one function that plays a list of pulses."""
