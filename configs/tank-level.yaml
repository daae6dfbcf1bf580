# The level of a tank that drains by gravity, with a level transmitter that drifts for an hour.
#
#   loopwright soak tank-level.yaml --duration 6h --runs 20
version: 1
scan: {period: 1s}

plants:
  tank:
    model: {type: tank, area: 2, max_flow: 0.05, outlet: 0.02, delay: 3s}
    initial: {input: 40, output: 1}
    valve: {limits: [0, 100], rate_limit: 2}
    disturbance: {wander: {size: 0.5, time: 10min}}   # the supply pressure is never steady
    sensor: {noise: 0.002}

loops:
  LIC-201:
    plant: tank
    unit: m
    range: [0, 3]
    limits: [0, 100]
    setpoint: 1
    controller: {kp: 120, ti: 2min, b: 0.7, filter: 3s}

scenario:
  - {at: 20min, loop: LIC-201, setpoint: 1.5}
  - {at: 2h, plant: tank, load: 10}
  - {at: 3h, for: 1h, plant: tank, drift: 0.00001}

expect:
  - {loop: LIC-201, max_overshoot: 10}
  - {loop: LIC-201, from: 1h, max_error: 0.08}

campaign:
  tank: {model: {outlet: [0.016, 0.024], area: [1.8, 2.2]}}
