# The flow through a heater is measured, and the steam answers it before the temperature falls.
#
#   loopwright simulate feedforward.yaml --duration 10min --plot run.png
version: 1
scan: {period: 200ms}

plants:
  flow:                      # the disturbance, with its meter
    model: {type: tf, num: [1], den: [1]}
    initial: {output: 20}
    sensor: {noise: 0.01}
  cooling:                   # how it reaches the heater
    model: exp(-4s)/(8s+1)
    input: {from: flow}
  heater: &heater
    model: exp(-10s)/(30s+1)
    load: {from: cooling, gain: -2}
    initial: {input: 40, output: 80}
    valve: {lag: 3s}
  twin: *heater

loops:
  TIC-101:
    plant: heater
    unit: °C
    limits: [0, 100]
    setpoint: 80
    controller: {kp: 1.2, ti: 30s}
    feedforward: {plant: flow, gain: 2, lead: 3s, lag: 8s, delay: 4s}
  TIC-102-feedback-only: {plant: twin, unit: °C, setpoint: 80, controller: {kp: 1.2, ti: 30s}}

scenario:
  - {at: 1min, plant: flow, load: 5}
