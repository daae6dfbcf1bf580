# For test_names.py, which puts a free port in place of PORT.
version: 1
scan: {period: 20ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: PORT}

plants:
  a: &plant {model: exp(-0.1s)/(0.2s+1), initial: {input: 40, output: 40}, sensor: {noise: 0.01}}
  b: *plant
  c: *plant
  served: *plant

loops:
  A: &loop {plant: a, range: [0, 100], limits: [0, 100], setpoint: 40, controller: {kp: 0.3, ti: 0.3}}
  B: {<<: *loop, plant: b}
  SHAPED:
    plant: c
    range: [0, 100]
    limits: [0, 100]
    setpoint: {ratio: 1, ratio_limits: [0.5, 2], loop: SERVED}
    schedule: {by: pv, points: [{at: 0, kp: 0.3, ti: 0.3}, {at: 100, kp: 0.4, ti: 0.3}]}
    alarms: [{type: low, limit: 90}]
  SERVED:
    <<: *loop
    plant: served
    pv: {device: plc, register: 30001, scale: 0.01}
    out: {device: plc, register: 40001, scale: 0.01}
    safe_output: hold

expect:
  - {loop: SERVED, max_error: 50}
