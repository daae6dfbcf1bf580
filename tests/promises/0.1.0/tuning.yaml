version: 1
scan: {period: 500ms}

plants:
  heater:
    model: exp(-8s)/(20s+1)
    initial: {input: 45, output: 105}
    sensor: {noise: 0.03, seed: 1}

loops:
  TIC: {plant: heater, range: [0, 200], limits: [0, 100], setpoint: 105, controller: {kp: 1, ti: 20}}

scenario:
  - {at: 10s, loop: TIC, autotune: {amplitude: 8, apply: true}}
