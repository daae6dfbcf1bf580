# TIC and FIC are served over Modbus TCP; `run` simulates the rest.
version: 1
scan: {period: 50ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 15813}

plants:
  steam: {model: 1/(0.15s+1), initial: {input: 40, output: 40}, sensor: {noise: 0.05}}
  juice: {model: 2/(0.8s+1), input: {from: steam}, initial: {output: 90}}
  feed: {model: 1/(0.3s+1), initial: {input: 30, output: 30}, sensor: {noise: 0.02}}
  dryer: {model: exp(-0.1s)/(0.5s+1), initial: {input: 50, output: 70}, load: {from: feed, gain: -1}}
  tank: {model: 1/(0.4s+1), initial: {input: 45, output: 45}, sensor: {noise: 0.02}}
  level: {model: 0.5/s, initial: {input: 50, output: 50}, sensor: {noise: 0.02}}
  oven: {model: exp(-0.1s)/(0.5s+1), initial: {input: 20, output: 20}}

loops:
  TIC:
    plant: juice
    pv: {device: plc, register: 30001, scale: 0.01}
    unit: °C
    range: [0, 200]
    setpoint: 90
    controller: {kp: 0.6, ti: 0.8}
  FIC:
    plant: steam
    pv: {device: plc, register: 30002, scale: 0.01}
    out: {device: plc, register: 40001, type: float32}
    range: [0, 100]
    limits: [0, 100]
    safe_output: 0
    setpoint: {from: TIC}
    controller: {kp: 0.5, ti: 0.2}
  FAULTY:
    plant: feed
    limits: [0, 100]
    safe_output: 20
    fault_delay: 300ms
    setpoint: 30
    controller: {kp: 0.8, ti: 0.3}
  FORWARD:
    plant: dryer
    limits: [0, 100]
    setpoint: 70
    feedforward: {loop: FAULTY, gain: 1, lead: 0.1, lag: 0.2, delay: 0.1}
    controller: {kp: 0.8, ti: 0.6, td: 0.05, b: 0.7, filter: 0.1}
  SCHEDULED:
    plant: tank
    limits: [0, 100]
    setpoint: 45
    schedule: {by: pv, points: [{at: 40, kp: 0.5, ti: 0.4}, {at: 60, kp: 1.5, ti: 0.6}]}
  PD: {plant: level, limits: [0, 100], setpoint: 50, controller: {kp: 3, td: 0.1}}
  AZNPIC: {plant: oven, limits: [0, 100], setpoint: 20, controller: {kp: 1, ti: 0.5, aznpic: true}}

scenario:
  - {at: 0.5, loop: TIC, setpoint: 95}
  - {at: 0.5, loop: SCHEDULED, setpoint: 55}
  - {at: 0.5, loop: PD, setpoint: 54}
  - {at: 0.5, loop: AZNPIC, setpoint: 25}
  - {at: 0.5, loop: FAULTY, setpoint: 35}
  - {at: 1.5, plant: feed, sensor: open, for: 0.8}
  - {at: 2, loop: FIC, controller: {kp: 0.7}}
  - {at: 3, loop: FORWARD, controller: {kp: 1.1, ti: 0.5}}
  - {at: 3, loop: AZNPIC, mode: manual, output: 28}
  - {at: 3.5, loop: AZNPIC, mode: auto}
