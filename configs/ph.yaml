# Neutralising an acid stream. The process gain is far higher at pH 7 than at pH 6, so gains that
# are calm at 7 are slow away from it.
#
#   loopwright soak ph.yaml --duration 2h
version: 1
scan: {period: 500ms}

plants:
  reactor:
    model: {type: ph, residence_time: 2min, acid: 0.01, neutral_input: 50, buffer: 0.0001, delay: 4s}
    initial: {input: 50}
    valve: {limits: [0, 100], lag: 2s}
    sensor: {lag: 5s, noise: 0.005}

loops:
  AIC-301:
    plant: reactor
    unit: pH
    range: [0, 14]
    limits: [0, 100]
    setpoint: 7
    controller: {kp: 10, ti: 60s, b: 0.6}

scenario:
  - {at: 5min, plant: reactor, load: -5, for: 20min}    # more acid in the feed
  - {at: 50min, loop: AIC-301, setpoint: 6, for: 35min}

expect:
  - {loop: AIC-301, to: 50min, max_error: 0.5}
  - {loop: AIC-301, max_settling_time: 12min, band: 0.05}
