# The six processes of Mudi, Dey and Lee (2008), each under Ziegler-Nichols PI and under AZNPIC
# with the paper's settings. docs/control.md has the results.
#
#   loopwright simulate aznpic-paper.yaml --duration 60s --plot aznpic.png
version: 1
scan: {period: 10ms}

plants:
  p11-pi: &p11
    model: exp(-0.2s)/(s+1)^2
  p11-aznpic: *p11
  p12-pi: &p12
    model: {type: mudi12, delay: 0.2}
  p12-aznpic: *p12
  p13-pi: &p13
    model: exp(-0.2s)/(s(s+1))
  p13-aznpic: *p13
  p14-pi: &p14
    model: exp(-0.4s)/(s^3+s^2+s+0.2)
  p14-aznpic: *p14
  p15-pi: &p15
    model: {type: mudi15, delay: 0.3}
  p15-aznpic: *p15
  p16-pi: &p16
    model: exp(-0.02s)/((1+s)(1+0.1s)^2)
  p16-aznpic: *p16

loops:
  P11-pi:
    setpoint: 0
    period: 100ms
    plant: p11-pi
    controller: {kp: 3.905, ti: 1.889}
  P11-aznpic:
    setpoint: 0
    period: 100ms
    plant: p11-aznpic
    controller: {kp: 3.905, ti: 1.889, aznpic: {k1: 1, k2: 30, e_max: 1, period: 100ms}}
  P12-pi:
    setpoint: 0
    period: 100ms
    plant: p12-pi
    controller: {kp: 1.638, ti: 2.41}
  P12-aznpic:
    setpoint: 0
    period: 100ms
    plant: p12-aznpic
    controller: {kp: 1.638, ti: 2.41, aznpic: {k1: 1, k2: 30, e_max: 1, period: 100ms}}
  P13-pi:
    setpoint: 0
    period: 100ms
    plant: p13-pi
    controller: {kp: 1.871, ti: 2.726}
  P13-aznpic:
    setpoint: 0
    period: 100ms
    plant: p13-aznpic
    controller: {kp: 1.871, ti: 2.726, aznpic: {k1: 1, k2: 30, e_max: 1, period: 100ms}}
  P14-pi:
    setpoint: 0
    period: 100ms
    plant: p14-pi
    controller: {kp: 0.264, ti: 6.07}
  P14-aznpic:
    setpoint: 0
    period: 100ms
    plant: p14-aznpic
    controller: {kp: 0.264, ti: 6.07, aznpic: {k1: 1, k2: 30, e_max: 1, period: 100ms}}
  P15-pi:
    setpoint: 0
    period: 100ms
    plant: p15-pi
    controller: {kp: 0.17, ti: 8.62}
  P15-aznpic:
    setpoint: 0
    period: 100ms
    plant: p15-aznpic
    controller: {kp: 0.17, ti: 8.62, aznpic: {k1: 1, k2: 30, e_max: 1, period: 100ms}}
  P16-pi:
    setpoint: 0
    period: 10ms
    plant: p16-pi
    controller: {kp: 7.28, ti: 0.586}
  P16-aznpic:
    setpoint: 0
    period: 10ms
    plant: p16-aznpic
    controller: {kp: 7.28, ti: 0.586, aznpic: {k1: 1, k2: 30, e_max: 1, period: 10ms}}

scenario:
  - {at: 0s, loop: P11-pi, setpoint: 1}
  - {at: 0s, loop: P11-aznpic, setpoint: 1}
  - {at: 0s, loop: P12-pi, setpoint: 1}
  - {at: 0s, loop: P12-aznpic, setpoint: 1}
  - {at: 0s, loop: P13-pi, setpoint: 1}
  - {at: 0s, loop: P13-aznpic, setpoint: 1}
  - {at: 0s, loop: P14-pi, setpoint: 1}
  - {at: 0s, loop: P14-aznpic, setpoint: 1}
  - {at: 0s, loop: P15-pi, setpoint: 1}
  - {at: 0s, loop: P15-aznpic, setpoint: 1}
  - {at: 0s, loop: P16-pi, setpoint: 1}
  - {at: 0s, loop: P16-aznpic, setpoint: 1}
