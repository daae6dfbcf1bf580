# The sugar mill over Modbus RTU, with a type K thermocouple and a 4-20 mA valve.
# `plant` makes the port, as a virtual cable. A real one is named like /dev/ttyUSB0.
#
#   loopwright plant sugar-mill-rtu.yaml      in one terminal
#   loopwright run sugar-mill-rtu.yaml        in another
version: 1
scan: {period: 100ms}

devices:
  plc: {driver: modbus-rtu, port: /tmp/loopwright-plc, baudrate: 115200, unit: 1, timeout: 80ms}

plants:
  heater:
    model: {type: fopdt, gain: 1, tau: 22.35, delay: 15.7}
    initial: {input: 45, output: 105}
    valve: {limits: [0, 100], stiction: {band: 2, jump: 1}}
    sensor: {noise: 0.1, seed: 1}

loops:
  TIC-101:
    plant: heater
    pv:
      device: plc
      register: 30001
      scale: 0.001      # from µV to mV
      thermocouple: K
      cold_junction: {device: plc, register: 30002, scale: 0.1}
    out: {device: plc, register: 40001, signal: 4-20mA, raw: [0, 27648], span: [0, 100]}
    unit: °C
    range: [0, 200]
    limits: [0, 100]
    safe_output: 0      # close the steam valve
    fault_delay: 2s
    setpoint: 105
    mode: auto
    # The filter keeps the derivative from shaking the valve with the sensor's noise.
    controller: {kp: 0.84, ti: 21.15, td: 6.48, n: 10, filter: {time: 1.5s, order: 2}}

scenario:
  - {at: 10s, loop: TIC-101, setpoint: 108}
  - {at: 5min, plant: heater, load: -3}   # the steam pressure drops
