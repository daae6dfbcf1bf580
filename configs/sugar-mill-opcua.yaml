# The sugar mill over OPC UA, beside a PLC that grants a permit and watches a heartbeat.
#
#   loopwright plant sugar-mill-opcua.yaml      in one terminal
#   loopwright run sugar-mill-opcua.yaml        in another
version: 1
scan: {period: 100ms}

devices:
  plc: {driver: opcua, url: "opc.tcp://127.0.0.1:4840", security: none, timeout: 300ms}

heartbeat:
  - {tag: {device: plc, node: "nsu=urn:plant;s=Loopwright.Heartbeat"}, period: 500ms}

plants:
  heater:
    model: {type: fopdt, gain: 1, tau: 22.35, delay: 15.7}
    initial: {input: 45, output: 105}
    valve: {limits: [0, 100], stiction: {band: 2, jump: 1}}
    sensor: {noise: 0.1, seed: 1}

loops:
  TIC-101:
    plant: heater
    pv: {device: plc, node: "nsu=urn:plant;s=TIC101.PV"}
    out: {device: plc, node: "nsu=urn:plant;s=TIC101.OUT"}
    permit: {device: plc, node: "nsu=urn:plant;s=TIC101.Remote"}
    unit: °C
    range: [0, 200]
    limits: [0, 100]
    safe_output: 0      # close the steam valve
    fault_delay: 2s
    after_fault: manual
    checks: {max_rate: 20, frozen_after: 1min}
    setpoint: 105
    mode: auto
    # The filter keeps the derivative from shaking the valve with the sensor's noise.
    controller: {kp: 0.84, ti: 21.15, td: 6.48, n: 10, filter: {time: 1.5s, order: 2}}

scenario:
  - {at: 10s, loop: TIC-101, setpoint: 108}
  - {at: 5min, plant: heater, load: -3}   # the steam pressure drops
