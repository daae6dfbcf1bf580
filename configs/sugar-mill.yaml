# A steam heater that supplies a sugar mill's centrifugals with water at 105 to 110 °C.
# The model, stiction, noise and AMIGO gains are from chapter 5 of Singh's thesis (2018).
#
#   loopwright plant sugar-mill.yaml      in one terminal
#   loopwright run sugar-mill.yaml        in another
#   loopwright simulate sugar-mill.yaml --duration 10min --plot heater.png
version: 1
scan: {period: 100ms}

devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: 5020, unit: 1, timeout: 80ms}

plants:
  heater:
    model: {type: fopdt, gain: 1, tau: 22.35, delay: 15.7}
    initial: {input: 45, output: 105}
    valve: {limits: [0, 100], stiction: {band: 2, jump: 1}}
    sensor: {noise: 0.1, seed: 1}

loops:
  TIC-101:
    plant: heater
    pv: {device: plc, table: input, address: 0, type: int16, scale: 0.01, bad_values: [-32768]}
    out: {device: plc, table: holding, address: 0, type: float32, order: ABCD}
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
