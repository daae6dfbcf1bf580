# A bench for a controller that is not Loopwright, so the loop has no `controller`.
# test_my_controller.py uses it from pytest. By hand:
#
#   loopwright plant bench.yaml --wait --duration 8s
version: 1
scan: {period: 50ms}

devices:
  rig: {driver: modbus-tcp, host: 127.0.0.1, port: 5022}

plants:
  heater:
    model: exp(-0.1s)/(0.8s+1)
    initial: {input: 40, output: 100}
    sensor: {noise: 0.02}

loops:
  TIC:
    plant: heater
    setpoint: {device: rig, register: 40001, scale: 0.01}
    pv: {device: rig, register: 40002, scale: 0.01}
    out: {device: rig, register: 40003, scale: 0.01}
    range: [0, 200]
    limits: [0, 100]

scenario:
  - {at: 0.5s, loop: TIC, setpoint: 105}
  - {at: 4s, plant: heater, load: -4}

expect:
  - {loop: TIC, max_overshoot: 30}
  - {loop: TIC, max_settling_time: 3s, band: 0.5}
