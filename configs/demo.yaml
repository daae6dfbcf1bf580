# What `loopwright demo` runs: a heater that is fast enough to watch, badly tuned until it tunes itself.
version: 1
scan: {period: 10ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 5021, timeout: 500ms}

plants:
  heater:
    model: exp(-0.08s)/((0.3s+1)(0.05s+1))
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
    max_age: 500ms
    setpoint: 100
    controller: {kp: 2.4, ti: 0.2}

scenario:
  - {at: 0.5s, loop: TIC-101, setpoint: 105}
  - {at: 3s, plant: heater, load: -6}
  - {at: 5.5s, loop: TIC-101, autotune: {method: relay, form: pi, amplitude: 8, max_deviation: 10, apply: true}}
  - {at: 12.5s, loop: TIC-101, setpoint: 110}
  - {at: 14.5s, plant: heater, load: -12}
