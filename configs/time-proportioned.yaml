# An oven on a solid-state relay. When its reading freezes, a call for heat trips the heater off.
#
#   loopwright simulate time-proportioned.yaml --duration 30min --plot run.png
version: 1
scan: {period: 100ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 5020, timeout: 80ms}

plants:
  oven:
    model: 3exp(-8s)/(150s+1)
    initial: {input: 0, output: 20}

loops:
  TIC-401:
    plant: oven
    pv: {device: plc, register: 30001, scale: 0.1}
    out: {device: plc, table: coil, address: 0}
    pulse: {cycle: 4s, min_on: 500ms, min_off: 500ms}
    unit: °C
    range: [0, 400]
    limits: [0, 100]
    safe_output: 0
    setpoint: 20
    controller: {kp: 2, ti: 70s, b: 0.7}
    alarms:
      - {type: high, limit: 220, hysteresis: 5, trip: true}
      - {type: deviation, limit: 10, hysteresis: 2, delay: 5min}
      - {type: saturation, delay: 5min}
      - {type: no-response, limit: 90, change: 2, delay: 30s, trip: true}

scenario:
  - {at: 10s, loop: TIC-401, setpoint: 150}
  - {at: 19min, plant: oven, sensor: frozen}
  - {at: 20min, loop: TIC-401, setpoint: 200}
