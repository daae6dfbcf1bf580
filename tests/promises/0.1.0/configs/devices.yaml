# Only ever checked, never run: no device here exists.
version: 1
scan: {period: 100ms}

devices:
  plc:
    {driver: modbus-tcp, host: 127.0.0.1, port: 5020, unit: 2, timeout: 80ms, max_registers: 60,
     max_gap: 0, write_function: multiple}
  meter:
    {driver: modbus-rtu, port: meter-port, baudrate: 19200, parity: E, bytesize: 8, stopbits: 1,
     unit: 3, echo: true, timeout: 90ms, max_registers: 30, max_gap: 2, write_function: auto}
  gateway: {driver: modbus-rtu, host: 127.0.0.1, port: 4001, unit: 4}
  dcs:
    driver: opcua
    url: opc.tcp://127.0.0.1:4840
    security: encrypt
    policy: Aes256Sha256RsaPss
    certificate: client.pem
    private_key: client-key.pem
    private_key_password: {file: password.txt}
    server_certificate: server.pem
    username: loopwright
    password: {env: DCS_PASSWORD}
    timeout: 500ms
    connect_timeout: 3s
  historian:
    driver: opcua
    url: opc.tcp://127.0.0.1:4841
    security: sign
    certificate: client.pem
    private_key: client-key.pem
    private_key_password: {env: DCS_PASSWORD}
    trusted: trusted
    username: loopwright
    password: {file: password.txt}
  rig:
    {driver: serial, port: rig-port, baudrate: 115200, parity: N, bytesize: 7, stopbits: 2,
     terminator: "\r\n", startup_delay: 2s, timeout: 90ms}
  scale: {driver: serial, host: 127.0.0.1, port: 4002}

heartbeat:
  - {tag: {device: plc, register: 40101}, period: 200ms, pattern: toggle}

loops:
  TIC-1:
    pv:
      device: plc
      register: 30001
      scale: 0.001
      thermocouple: K
      cold_junction: {device: plc, register: 30002, scale: 0.1}
      bad_values: [0x8000]
    out: {device: plc, table: holding, address: 0, type: float32, order: CDAB}
    setpoint: {device: plc, register: 40011, scale: 0.1, offset: -10}
    permit: {device: plc, table: coil, address: 0}
    unit: °C
    range: [0, 400]
    limits: [0, 100]
    rate_limit: 10
    safe_output: 0
    fault_delay: 3s
    after_fault: manual
    max_age: 2s
    period: 200ms
    mode: manual
    checks: {max_rate: 50, frozen_after: 1min, frozen_band: 0.01}
    controller: {pb: 25, ti: 1min}
  FIC-2:
    pv: {device: meter, register: 30001, signal: 4-20mA, raw: [0, 27648], span: [0, 200]}
    out: {device: gateway, register: 40001, type: uint16}
    setpoint: {ratio: 2, tag: {device: scale, request: W}, range: [0, 100]}
    feedforward: {tag: {device: historian, node: ns=2;i=1001}, range: [0, 50], gain: 0.5}
    range: [0, 200]
    limits: [0, 100]
    safe_output: hold
    controller: {kp: 0.5, ki: 0.1, kd: 0.2}
  PIC-3:
    pv: {device: dcs, node: "nsu=urn:plant;s=PIC3.PV"}
    setpoint: 5
    split:
      - {range: [50, 0], out: {device: dcs, node: "nsu=urn:plant;s=PIC3.VENT"}}
      - {range: [50, 100], out: {device: dcs, node: "nsu=urn:plant;s=PIC3.FEED"}}
    schedule:
      tag: {device: dcs, node: "nsu=urn:plant;s=RATE"}
      range: [0, 10]
      points: [{at: 1, kp: 3, ti: 10s}, {at: 9, kp: 6, ti: 20s, td: 1s}]
    range: [0, 10]
    limits: [0, 100]
    safe_output: 50
  TIC-4:
    pv: {device: rig, request: T1, reply: 'T1=(\S+)'}
    out: {device: rig, write: "Q1 {value:.1f}", ack: OK}
    initial_output: 0
    setpoint: 40
    range: [0, 120]
    limits: [0, 100]
    safe_output: 0
    controller: {series: {kc: 3, ti: 6s, td: 2s}}

scenario:
  - {at: 1min, device: plc, replies: late, delay: 50ms, for: 5s}
  - {every: 10min, until: 1h, random: true, seed: 2, device: meter, replies: lost, for: 2s}
