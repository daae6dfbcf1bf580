// uPlot in the console's greys. Lines differ by weight and dash, since colour means trouble.

import { clock, short } from "./format.js";

export const STRONG = { stroke: "#1e2226", width: 1.75 };
export const DASHED = { stroke: "#666c73", width: 1.5, dash: [6, 4] };
export const BROAD = { stroke: "#aeb2b6", width: 4 };
export const WARNING = { stroke: "#b45f06", width: 1.5, dash: [2, 3] };
export const FAINT = { stroke: "#7d838a", width: 1.25 };

const AXIS = {
  stroke: "#555b61",
  font: "11px system-ui, sans-serif",
  grid: { stroke: "#d2d4d6", width: 1 },
  ticks: { show: false },
};

export class Chart {
  // A trend's x is the time of day; otherwise it is in seconds.
  constructor(holder, height, lines, { trend = false, xLabels = true } = {}) {
    this.span = null;
    this.leastSpan = 0;
    const xText = trend ? clock : (value) => `${short(value)} s`;
    const value = (_, number) => (number == null ? "" : short(number, 5));
    this.plot = new uPlot({
      width: 300,
      height,
      padding: [8, trend ? 26 : 14, xLabels ? 0 : 6, 0],
      cursor: { drag: { x: false, y: false }, y: false, show: trend },
      legend: { live: trend, markers: { dash: (_, index) => (lines[index - 1]?.dash ? "dashed" : "solid") } },
      scales: {
        x: { time: trend, range: (_, low, high) => this.span ?? [low, high] },
        y: { range: (_, low, high) => this.#yRange(low, high) },
      },
      axes: [
        { ...AXIS, size: xLabels ? 22 : 0, space: trend ? 90 : 40,
          values: (_, ticks) => ticks.map((tick) => (xLabels ? xText(tick) : "")) },
        { ...AXIS, size: trend ? 56 : 42, space: 20, values: (_, ticks) => ticks.map((tick) => short(tick, 6)) },
      ],
      series: [
        { label: "Time", value: (_, time) => (time == null ? "" : xText(time)), class: "time" },
        ...lines.map((line) => ({ points: { show: false }, spanGaps: !trend, value, ...line })),
      ],
    }, [[], ...lines.map(() => [])], holder);
    new ResizeObserver(() => {
      const width = holder.clientWidth;
      if (width && width !== this.plot.width) requestAnimationFrame(() => this.plot.setSize({ width, height }));
    }).observe(holder);
  }

  // Never closer than `leastSpan`, at which noise would look like an upset.
  #yRange(low, high) {
    if (low == null) return [0, 1];
    const margin = Math.max(0.1 * (high - low), (this.leastSpan - (high - low)) / 2) || 1;
    return [low - margin, high + margin];
  }

  show(data, span = null, leastSpan = 0) {
    Object.assign(this, { span, leastSpan });
    this.plot.setData(data);
  }

  // Curves that each have their own times; a missing one is left out.
  showCurves(curves, span) {
    this.show(uPlot.join(curves.map((curve) => [curve?.time ?? [], curve?.value ?? []])), span);
  }
}
