// The long view: how far `start` has come, how the error has fared, and what has been learnt.

import { showVerdict } from "./overview.js";
import { lastReading } from "./table.js";
import { $, count, duration, element, fill, number, plural, write } from "./text.js";

const lines = (texts) => texts.filter(Boolean).map((text) => element("li", "", text));

export function showStart(keeper) {
  $("start").hidden = !keeper;
  $("modelled").hidden = Boolean(keeper) && !keeper.modelled;
  if (!keeper) return;
  const { connected, filters, modelled, recording, fitting, found, rows, next_fit_rows, step, waiting } = keeper;
  if (!modelled) {
    const reason = found ? "Readings are passed on as they come. Estimates follow the first fit." : `No readings yet on ${filters.join(", ")}.`;
    write($("name"), keeper.name);
    showVerdict(connected ? "recording" : "untrusted", connected ? reason : "Not connected to the broker.", [], keeper);
  }
  write($("start-doing"), fitting ? "Fitting now" : keeper.problem ? "Not recording" : recording ? "Recording" : "Hearing only the chosen");
  Object.assign($("start-bar"), { max: next_fit_rows, value: rows, hidden: !recording });
  const left = Math.max(0, next_fit_rows - rows);
  const next = `The ${modelled ? "next" : "first"} fit is at ${count(next_fit_rows)}${step && left ? `, in about ${duration(Math.ceil(left * step))}` : ""}.`;
  const offers = keeper.offers.map(([sensors, error]) => `${number(error, 2)} with ${count(sensors)}`);
  fill(
    $("start-lines"),
    lines([
      `Found ${plural(found, "sensor")}, with ${plural(rows, "row")} of readings. ${recording ? next : ""}`,
      keeper.problem,
      keeper.outcome,
      modelled && !keeper.long_enough && `The log is still short, so the errors stated are optimistic${keeper.narrows ? ", and every sensor is heard" : ""}.`,
      offers.length && `With fewer sensors, the RMS error of the rest${keeper.offers_unit && `, in ${keeper.offers_unit},`} would be ${offers.join(", ")}.`,
    ]),
  );
  $("waiting-table").hidden = !waiting.length;
  const cell = (...parts) => element("td", "", ...parts);
  fill($("waiting"), waiting.map((sensor) => element("tr", "", cell(sensor.label, element("small", "", sensor.why)), cell(count(sensor.readings)), cell(...lastReading(sensor)))));
}

export function showHistory(chart, { t, real, stated, seconds, unit }) {
  write($("history-title"), `Error over time${unit ? `, ${unit}` : ""}`);
  const scored = (column) => column.filter((_, at) => real[at] != null);
  chart.show(
    scored(t),
    [
      { label: "stated", colour: "soft", style: "dashed", values: scored(stated) },
      { label: "real, RMS", colour: "estimate", style: "line", values: scored(real) },
    ],
    { dt: seconds, fromZero: true, empty: "Too little history yet" },
  );
}

export function showLearning(learning) {
  const { updates, moved, crept = [], over_plan } = learning ?? {};
  fill(
    $("learning"),
    lines([
      updates == null ? "This model does not learn while it runs." : `The model has been updated ${plural(updates, "time")}, and has moved ${moved.toFixed(2)} of the sensors' usual spread.`,
      updates != null && !crept.length && "No sensor has crept on its own.",
      ...crept.map(({ label, amount, unit }) => `${label} has crept ${number(Math.abs(amount), 2)}${unit && ` ${unit}`} ${amount > 0 ? "higher" : "lower"}.`),
      over_plan != null && `The error is ${number(over_plan, 2)} times what the plan promised.`,
    ]),
  );
}
