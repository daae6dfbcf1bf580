version: 1
scan: {period: 100ms}

plants:
  a: &plant {model: 1/(5s+1), initial: {input: 40, output: 40}}
  b: {model: 1/(20s+1), input: {from: a}, initial: {output: 40}}
  c: *plant
  d: *plant
  e: *plant
  f: *plant
  g: *plant
  wild: *plant
  cooler: {model: -1/(5s+1)}
  room: {model: 1/(10s+1), initial: {input: 0, output: 20}, load: {from: cooler}}

loops:
  OUTER:
    plant: b
    range: [0, 100]
    setpoint: 40
    setpoint_limits: [10, 90]
    setpoint_rate: 1
    deadband: 0.1
    safe_output: 0
    controller:
      {kp: 1, ti: 20s, td: 1s, n: 8, b: 0.7, c: 0.1, action: reverse, filter: {time: 1s, order: 2},
       anti_windup: back-calculation, tt: 10s}
    alarms:
      - {type: high, limit: 95, hysteresis: 2, delay: 1s, trip: true}
      - {type: no-response, limit: 90, change: 2, delay: 5min}
  INNER:
    plant: a
    range: [0, 100]
    limits: [0, 100]
    setpoint: {from: OUTER}
    characteristic: [[0, 0], [40, 40], [70, 80], [100, 100]]
    controller: {kp: 1, ti: 5s, filter: 200ms, anti_windup: conditional}
  BY-LOOP:
    plant: c
    limits: [0, 100]
    setpoint: {ratio: 1, bias: 1, ratio_limits: [0.5, 2], loop: INNER}
    feedforward: {loop: OUTER, gain: 0.5, lead: 1s, lag: 2s, delay: 1s}
    schedule: {loop: OUTER, points: &points [{at: 20, kp: 1, ti: 5s}, {at: 60, kp: 2, ti: 6s}]}
  BY-PLANT:
    plant: d
    limits: [0, 100]
    setpoint: {ratio: 1, plant: wild}
    feedforward: {plant: wild, gain: 1}
    schedule: {plant: wild, points: *points}
  PULSED:
    plant: e
    limits: [0, 100]
    setpoint: 40
    pulse: {cycle: 2s, min_on: 200ms, min_off: 200ms}
    schedule: {by: setpoint, points: *points}
  ADAPTIVE:
    plant: f
    limits: [0, 100]
    setpoint: 40
    controller: {kp: 1, ti: 5s, aznpic: {k1: 1, k2: 30, e_max: 5, period: 0.1}}
  TUNED: {plant: g, range: [0, 100], limits: [0, 100], setpoint: 40, controller: {kp: 1, ti: 5s}}
  SPLIT:
    plant: room
    limits: [0, 100]
    setpoint: 20
    controller: {kp: 2, ti: 10s}
    split:
      - {range: [50, 0], plant: cooler, limits: [0, 80], characteristic: [[0, 0], [80, 80]]}
      - {range: [50, 100], plant: room, pulse: {cycle: 2s, min_on: 200ms, min_off: 200ms}}

scenario:
  - {at: 1s, loop: OUTER, setpoint: 45, ramp: 5s}
  - {at: 2s, loop: BY-LOOP, ratio: 1.2}
  - {at: 3s, loop: PULSED, mode: manual, output: 30}
  - {at: 4s, loop: INNER, controller: {kp: 1.5}}
  - {every: 20s, until: 1min, random: true, seed: 1, loop: ADAPTIVE, setpoint: 45, for: 5s}
  - at: 1h
    loop: TUNED
    autotune:
      {method: relay, form: pid, amplitude: 5, max_deviation: 8, rule: robust, ms: 1.5,
       max_noise_gain: 20, apply: true, timeout: 20min, probation: 2min}
  - {at: 2h, loop: TUNED, autotune: {method: setpoint, setpoint_step: 2, rule: simc, tau_c: 5s}}
