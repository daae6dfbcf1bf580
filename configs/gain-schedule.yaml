# A conical tank answers nine times more slowly at 1.5 m than at 0.5 m, so the gains follow the level.
#
#   loopwright simulate gain-schedule.yaml --duration 40min --plot run.png
version: 1
scan: {period: 500ms}

plants:
  tank:
    model: {type: custom, function: own-plant.py:cone_tank, state: [0.5], parameters: [0.0005, 0.02, 0.5], delay: 3s}
    initial: {input: 28.284}

loops:
  LIC-201:
    plant: tank
    unit: m
    limits: [0, 100]
    setpoint: 0.5
    schedule:
      by: pv
      points:
        - {at: 0.5, kp: 30, ti: 10s}
        - {at: 1.0, kp: 120, ti: 20s}
        - {at: 1.5, kp: 270, ti: 24s}

scenario:
  - {at: 1min, plant: tank, load: -5, for: 4min}
  - {at: 10min, loop: LIC-201, setpoint: 1.5, ramp: 8min}
  - {at: 25min, plant: tank, load: -10}
