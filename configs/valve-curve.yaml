# An equal-percentage valve has a far higher gain when open than when nearly shut. The
# characteristic undoes that, and the deadband lets a noisy flow rest without moving the valve.
#
#   loopwright simulate valve-curve.yaml --duration 8min --plot run.png
version: 1
scan: {period: 100ms}

plants:
  line:
    model: exp(-1s)/(2s+1)
    initial: {input: 40, output: 10}
    valve: {limits: [0, 100], rangeability: 30}
    sensor: {noise: 0.1}

loops:
  FIC-102:
    plant: line
    limits: [0, 100]
    setpoint: 10
    deadband: 0.3
    controller: {kp: 0.9, ti: 2s}
    # The flow that the controller asks for, and the position that gives it.
    characteristic: [[0, 0], [3.4, 20], [10, 40], [23.1, 60], [49, 80], [70.2, 90], [100, 100]]

scenario:
  - {at: 1min, loop: FIC-102, setpoint: 15}
  - {at: 4min, loop: FIC-102, setpoint: 80}
