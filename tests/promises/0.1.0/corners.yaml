# One loop for each corner of the law in which a later release may act otherwise.
version: 1
scan: {period: 50ms}

plants:
  a: &plant {model: 1/(0.5s+1), initial: {input: 50, output: 50}}
  b: *plant
  c: *plant
  d: *plant

loops:
  GAINS-AT-LIMIT: {plant: a, limits: [0, 60], setpoint: 50, controller: {kp: 2, ti: 1}}
  SCHEDULE-AT-LIMIT:
    plant: b
    limits: [0, 60]
    setpoint: 50
    schedule: {by: pv, points: [{at: 50, kp: 4, ti: 1}, {at: 60, kp: 1, ti: 2}]}
  PD-FROM-SAFE:
    plant: c
    limits: [0, 100]
    safe_output: 10
    fault_delay: 200ms
    setpoint: 50
    controller: {kp: 2, td: 0.05}
  PULSED-SCHEDULE:
    plant: d
    limits: [0, 100]
    initial_output: 50
    pulse: {cycle: 500ms}
    setpoint: 50
    schedule: {by: output, points: [{at: 0, kp: 0.2, ti: 1}, {at: 100, kp: 0.8, ti: 0.5}]}

scenario:
  - {at: 0.5, loop: GAINS-AT-LIMIT, setpoint: 80}
  - {at: 1, loop: GAINS-AT-LIMIT, controller: {kp: 0.5}}
  - {at: 1.75, loop: GAINS-AT-LIMIT, controller: {kp: 3}}
  - {at: 2.5, loop: GAINS-AT-LIMIT, setpoint: 50}
  - {at: 0.5, loop: SCHEDULE-AT-LIMIT, setpoint: 80}
  - {at: 2.5, loop: SCHEDULE-AT-LIMIT, setpoint: 50}
  - {at: 1, plant: c, sensor: open, for: 1}
  - {at: 1, loop: PULSED-SCHEDULE, setpoint: 65}
