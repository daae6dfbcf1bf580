scenario:
  - {at: 0.3, loop: SETPOINT, setpoint: 55}
  - {at: 0.3, loop: RAMP, setpoint: 90}
  - {at: 0.3, loop: GAINS, controller: {kp: 2.5, ti: 8, td: 0.5, b: 0.6}}
  - {at: 0.3, loop: SCHEDULE, controller: {kp: 1.5, ti: 4}}
  - {at: 1, loop: MANUAL, mode: manual, output: 33}
  - {at: 0.3, plant: f, spike: 50, for: 0.5}
  - {at: 0.3, loop: RATIO, ratio: 2.5}
  - {at: 1, loop: OUTER, mode: manual, output: 47}
  - {at: 0.3, plant: i, sensor: open}
