# The sugar mill's heater under gains that ring, until a relay test finds better ones.
#
#   loopwright simulate autotune.yaml --duration 50min --plot autotune.png
version: 1
scan: {period: 500ms}

plants:
  heater:
    model: exp(-15.7s)/(22.35s+1)
    initial: {input: 45, output: 105}
    valve: {limits: [0, 100], stiction: {band: 0.5, jump: 0.1}}
    sensor: {noise: 0.05, seed: 1}

loops:
  TIC-101:
    plant: heater
    unit: °C
    range: [0, 200]
    limits: [0, 100]
    setpoint: 105
    controller: {kp: 1.6, ti: 20s}

scenario:
  - {at: 1min, loop: TIC-101, setpoint: 108}
  - at: 12min
    loop: TIC-101
    autotune: {method: relay, form: pi, amplitude: 8, max_deviation: 8, ms: 1.6, apply: true}
  - {at: 35min, loop: TIC-101, setpoint: 105}
  - {at: 42min, plant: heater, load: -3}
