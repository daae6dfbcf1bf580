# One loop for each item of a saved state. Saved outputs count only on a device.
version: 1
scan: {period: 50ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 15814}

plants:
  a: &plant {model: 1/(5s+1), initial: {input: 40, output: 40}}
  b: *plant
  c: *plant
  d: *plant
  e: *plant
  f: *plant
  g: *plant
  h: *plant
  i: *plant
  outer: {model: 1/(5s+1), input: {from: h}, initial: {output: 40}}
  wild: {model: 1/(5s+1), initial: {input: 20, output: 20}}

loops:
  SETPOINT: &loop {plant: a, range: [0, 100], limits: [0, 100], setpoint: 40, controller: {kp: 1, ti: 5}}
  RAMP: {<<: *loop, plant: b, setpoint_rate: 2}
  GAINS: {<<: *loop, plant: c}
  SCHEDULE:
    plant: d
    limits: [0, 100]
    setpoint: 40
    schedule: {by: setpoint, points: [{at: 40, kp: 1, ti: 5}, {at: 80, kp: 2, ti: 6}]}
  MANUAL:
    <<: *loop
    plant: e
    pv: {device: plc, register: 30001, scale: 0.01}
    out: {device: plc, register: 40001, scale: 0.01}
    initial_output: 40
    safe_output: hold
  TRIP: {<<: *loop, plant: f, safe_output: 5, alarms: [{type: high, limit: 80, trip: true}]}
  RATIO: {<<: *loop, plant: g, setpoint: {ratio: 2, plant: wild}}
  OUTER: {<<: *loop, plant: outer, pv: {device: plc, register: 30002, scale: 0.01}}
  INNER:
    <<: *loop
    plant: h
    pv: {device: plc, register: 30003, scale: 0.01}
    out: {device: plc, register: 40003, scale: 0.01}
    setpoint: {from: OUTER}
    safe_output: hold
  LATCHED: {<<: *loop, plant: i, safe_output: 7, fault_delay: 100ms, after_fault: manual}
