# A flow valve whose stiction grows over a day, until the loop cycles. This soak is meant to fail:
# the report shows when, and how it looks.
#
#   loopwright soak sticky-flow.yaml --duration 1d
version: 1
scan: {period: 200ms}

plants:
  line:
    model: 1.5exp(-1s)/(3s+1)
    initial: {input: 40, output: 60}
    valve: {limits: [0, 100], lag: 1s}
    sensor: {noise: 0.05}

loops:
  FIC-102:
    plant: line
    unit: m³/h
    range: [0, 150]
    limits: [0, 100]
    setpoint: 60
    controller: {kp: 0.4, ti: 3s}

scenario:
  - {at: 10min, every: 2h, for: 1h, loop: FIC-102, setpoint: 70}
  - {at: 1h, plant: line, stiction: {band: 4, jump: 2}, ramp: 20h}

expect:
  - {loop: FIC-102, max_error: 1.5, grace: 1min}
  - {loop: FIC-102, to: 1h, max_reversals: 500, max_travel: 500}
