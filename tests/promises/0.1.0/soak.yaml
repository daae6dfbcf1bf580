# The second expectation fails and the third is skipped, so a report has every kind of finding.
version: 1
scan: {period: 500ms}

plants:
  heater: {model: {type: fopdt, gain: 1, tau: 20, delay: 8}, initial: {input: 45, output: 105}}

loops:
  TIC: {plant: heater, limits: [0, 100], setpoint: 105, controller: {kp: 1, ti: 20}}

scenario:
  - {at: 10s, loop: TIC, setpoint: 110}

expect:
  - {loop: TIC, max_overshoot: 50}
  - {loop: TIC, max_error: 1}
  - {loop: TIC, max_time_to_safe: 5s}

campaign:
  heater: {model: {gain: [0.9, 1.1]}}
