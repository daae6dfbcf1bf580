version: 1
scan: {period: 500ms}

plants:
  first:
    model: {type: fopdt, gain: 1, tau: 20s, delay: 5s}
    initial: {input: 40, output: 100}
    valve: {limits: [0, 100], lag: 2s, rate_limit: 5, stiction: {band: 2, jump: 1}, rangeability: 30}
    sensor: {lag: 1s, noise: 0.1, seed: 1, resolution: 0.05}
    mismatch: {gain: 1.1, delay: 1.1, tau: 0.9}
  second:
    model: {type: sopdt, gain: 2, tau1: 10s, tau2: 3s, lead: 1s, delay: 1s}
    input: {from: first}
  ringing:
    model: {type: sopdt, gain: 1, tau: 4s, zeta: 0.5}
    load: {from: first, gain: 0.5}
  integrator: {model: {type: ipdt, gain: 0.01, delay: 1s}}
  lagged: {model: {type: foipdt, gain: 0.01, tau: 5s, delay: 1s}}
  rational: {model: {type: tf, num: [1], den: [2, 3, 1], delay: 1s}}
  written: {model: exp(-2s)/(10s+1)}
  identified: {model: ../model.yaml}
  tank:
    model: {type: tank, area: 2, max_flow: 0.05, outlet: 0.02, delay: 1s, max_step: 100ms}
    initial: {input: 40, output: 1}
  ph:
    model:
      {type: ph, residence_time: 1min, acid: 0.01, neutral_input: 50, buffer: 0.001, delay: 1s,
       max_step: 100ms}
    initial: {input: 50, output: 7}
  mudi12: {model: {type: mudi12, delay: 0.5s, max_step: 100ms}}
  mudi15: {model: {type: mudi15, delay: 0.5s, max_step: 100ms}}
  own:
    model:
      {type: custom, function: "reactor.py:equations", state: [1], parameters: [0.5, 20], delay: 2s,
       max_step: 100ms}
    initial: {input: 2}

loops:
  TIC: {plant: first, limits: [0, 100], setpoint: 100, controller: {parallel: {kp: 1, ki: 0.05, kd: 1}}}
  AIC: {plant: own, limits: [0, 10], setpoint: 1, controller: {kp: 2, ti: 10s}}

scenario:
  - {at: 5s, plant: first, load: -3, ramp: 5s}
  - {at: 10s, plant: first, mismatch: {gain: 1.2, tau: 1.1, delay: 1}}
  - {at: 15s, plant: first, stiction: {band: 3, jump: 1}}
  - {at: 20s, plant: first, valve: stuck, for: 2s}
  - {at: 25s, plant: first, sensor: frozen, for: 2s}
  - {every: 10s, until: 1min, random: true, seed: 3, plant: first, spike: 5}
  - {at: 30s, plant: first, drift: 0.01}
  - {at: 35s, plant: first, replies: late, delay: 100ms, for: 2s}

expect:
  - {loop: TIC, from: 5s, to: 1h, max_error: 20, grace: 10s, mode: auto}
  - {loop: TIC, max_overshoot: 30, max_settling_time: 5min, band: 2}
  - {loop: TIC, max_iae: 1e4, max_travel: 1e4, max_reversals: 1000, max_time_to_safe: 5s}
  - {max_missed_scans: 0}

campaign:
  first: {model: {gain: [0.8, 1.2], delay: [4s, 6s]}}
