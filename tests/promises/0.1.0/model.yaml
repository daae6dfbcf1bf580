version: 1
model: {type: fopdt, gain: 1.0030197272778005, tau: 20.05333963757521, delay: 8.004986826348908}
fit_percent: 95.26211433352944
uncertainty: {delay: 0.009312472299330715, gain: 0.003158406512543262, tau: 0.0874854021362408}
input: TIC.out
output: TIC.pv
warnings: ['the record looks closed-loop: the input follows the output, so the fit
    may describe the controller and not the process; step the output in manual, or
    the set point']
