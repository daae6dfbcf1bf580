version: 1
plants:
  p: {model: 1.16exp(-0.54s)/(5.4s+1), initial: {input: 50, output: 50}, sensor: {noise: 0.02}}
loops:
  A: {plant: p, range: [0, 200], limits: [10, 90], setpoint: 55, controller: {kp: 18, ti: 5s}}
scenario:
  - {at: 2.2, loop: A, autotune: true}
