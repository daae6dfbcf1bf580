# A temperature loop sets the set point of a steam-flow loop, which deals with changes of steam
# pressure before they reach the temperature.
#
#   loopwright simulate cascade.yaml --duration 20min --plot run.png
version: 1
scan: {period: 100ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 5020, timeout: 80ms}

plants:
  steam:
    model: 2exp(-0.5s)/(2s+1)
    initial: {input: 40, output: 80}
    valve: {limits: [0, 100]}
  water:
    model: 0.5exp(-10s)/(40s+1)
    input: {from: steam}
    initial: {output: 90}

loops:
  TIC-101:
    plant: water
    pv: {device: plc, register: 30001, scale: 0.01}
    unit: °C
    range: [0, 200]
    setpoint: 90
    controller: {kp: 3, ti: 40s}
  FIC-102:
    plant: steam
    pv: {device: plc, register: 30002, scale: 0.01}
    out: {device: plc, register: 40001, scale: 0.01}
    unit: kg/h
    range: [0, 300]
    limits: [0, 100]
    safe_output: 0
    setpoint: {from: TIC-101}
    controller: {kp: 0.8, ti: 2s}

scenario:
  - {at: 1min, loop: TIC-101, setpoint: 95}
  - {at: 10min, plant: steam, load: -15}
