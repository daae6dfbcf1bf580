# A nonlinear plant of your own. The same gains are brisk in the tip of the cone, and slow and
# oscillatory where it is wide.
#
#   loopwright simulate own-plant.yaml --duration 30min --plot tank.png
version: 1
scan: {period: 500ms}

plants:
  tank:
    model:
      type: custom
      function: own-plant.py:cone_tank
      state: [1.0]
      parameters: [0.0005, 0.02, 0.5]
      delay: 2s
    initial: {input: 40}
    valve: {limits: [0, 100], lag: 3s}

loops:
  LIC-201:
    plant: tank
    unit: m
    range: [0, 3]
    limits: [0, 100]
    setpoint: 1
    controller: {kp: 60, ti: 30s}

scenario:
  - {at: 1min, loop: LIC-201, setpoint: 1.2}
  - {at: 10min, loop: LIC-201, setpoint: 2}
