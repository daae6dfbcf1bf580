# Air follows fuel in a fixed ratio.
#
#   loopwright simulate ratio.yaml --duration 4min --plot run.png
version: 1
scan: {period: 100ms}

plants:
  fuel: {model: exp(-0.5s)/(4s+1), initial: {input: 30, output: 30}}
  air: {model: 10exp(-0.2s)/(1.5s+1), initial: {input: 33, output: 330}}

loops:
  FIC-FUEL:
    plant: fuel
    limits: [0, 100]
    setpoint: 30
    setpoint_limits: [10, 80]
    setpoint_rate: 0.5       # per second, so that the air keeps up
    controller: {kp: 2, ti: 4s}
  FIC-AIR:
    plant: air
    limits: [0, 100]
    setpoint: {ratio: 11, ratio_limits: [10, 14], loop: FIC-FUEL}
    controller: {kp: 0.3, ti: 1.5s}

scenario:
  - {at: 20s, loop: FIC-FUEL, setpoint: 60}
  - {at: 3min, loop: FIC-AIR, ratio: 12}
