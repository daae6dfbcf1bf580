# What `loopwright demo` runs: a heater that is fast enough to watch.
version: 1
scan: {period: 20ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 5021, timeout: 500ms}

plants:
  heater:
    model: exp(-0.15s)/(0.6s+1)
    initial: {input: 40, output: 100}
    valve: {limits: [0, 100]}
    sensor: {noise: 0.03, seed: 1}

loops:
  TIC-101:
    plant: heater
    pv: {device: plc, register: 30001, type: int16, scale: 0.01}
    out: {device: plc, register: 40001, type: float32}
    unit: °C
    range: [0, 200]
    limits: [0, 100]
    safe_output: 0
    setpoint: 100
    controller: {kp: 1.7, ti: 0.6}

scenario:
  - {at: 1s, loop: TIC-101, setpoint: 107}
  - {at: 5.5s, plant: heater, load: -8}
