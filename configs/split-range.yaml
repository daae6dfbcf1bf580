# One controller heats above 50% and cools below it. The heater is a relay, switched in pulses.
#
#   loopwright simulate split-range.yaml --duration 40min --plot run.png
version: 1
scan: {period: 200ms}

plants:
  heater: {model: 1/(20s+1)}
  cooler: {model: 1/(5s+1)}
  vessel:
    model: 0.6exp(-5s)/(120s+1)
    input: {from: heater}
    load: {from: cooler, gain: -0.5}
    initial: {output: 25}

loops:
  TIC-301:
    plant: vessel
    unit: °C
    limits: [0, 100]
    safe_output: 50          # neither heats nor cools
    setpoint: 25
    controller: {kp: 2.5, ti: 100s}
    split:
      - {range: [50, 0], plant: cooler}
      - {range: [50, 100], plant: heater, pulse: {cycle: 10s, min_on: 1s, min_off: 1s}}

scenario:
  - {at: 1min, loop: TIC-301, setpoint: 45}
  - {at: 20min, loop: TIC-301, setpoint: 15}
