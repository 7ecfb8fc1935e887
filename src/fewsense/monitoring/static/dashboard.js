// The page asks, draws, waits and asks again. A slow browser only asks less often.

import { Chart } from "./chart.js";
import { FieldMap } from "./map.js";
import { showNow, showSite, showVerdict } from "./overview.js";
import { showHistory, showLearning, showStart } from "./site.js";
import { SensorTable } from "./table.js";
import { $, clock, element, write } from "./text.js";

const PAUSE_MS = 500;
const HIDDEN_PAUSE_MS = 5000;
const PATIENCE_MS = 4000;

let site = null;
let subject = null;
let lastHeard = null;
let wishes = 0;
let wake = () => {};

const series = new Chart($("series"), $("series-legend"));
const gap = new Chart($("gap"), $("gap-legend"));
const history = new Chart($("history"), $("history-legend"));
const map = new FieldMap((sensor) => plot({ sensor }));
const table = new SensorTable(askAgain, (sensor) => {
  plot({ sensor });
  $("series").scrollIntoView({ behavior: "smooth", block: "nearest" });
});
const sensorOption = element("option");

$("subject").addEventListener("change", ({ target }) => plot(JSON.parse(target.value)));
$("tier").addEventListener("change", askAgain);
$("statistics").addEventListener("toggle", ({ target }) => document.body.classList.toggle("statistics", target.open));
document.addEventListener("visibilitychange", askAgain);

function askAgain() {
  wishes += 1;
  wake();
}

function plot(chosen) {
  subject = chosen;
  askAgain();
}

async function ask(path, query = {}) {
  // A bookmark may hold the token, and `fetch` refuses an address that does.
  const address = new URL(`api/${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

function start(newSite) {
  site = newSite;
  subject = { sensor: site.first_sensor };
  showSite(site);
  map.reset(site);
  const sensors = Object.assign(element("optgroup", "", sensorOption), { label: "Sensor (pick others in the table)" });
  const states = Object.assign(element("optgroup"), { label: "States" });
  site.states.forEach((name, state) => states.append(new Option(name, JSON.stringify({ state }))));
  $("subject").replaceChildren(sensors, states);
}

function showSeries({ label, t, estimate, band, shadow, truth, reading }) {
  if ("sensor" in subject && (sensorOption.value !== JSON.stringify(subject) || !sensorOption.selected)) {
    Object.assign(sensorOption, { textContent: label, value: JSON.stringify(subject), selected: true });
  }
  const edge = (side) => estimate.map((value, at) => (value == null || band[at] == null ? null : value + side * band[at]));
  series.show(
    t,
    [
      { label: "95% band", colour: "estimate", style: "band", values: edge(1), low: edge(-1) },
      { label: "real sensor", colour: "reading", style: "dots", values: reading },
      { label: "truth", colour: "truth", style: "dashed", values: truth },
      { label: "estimate", colour: "estimate", style: "line", values: estimate },
      { label: "shadow", colour: "shadow", style: "line", values: shadow },
    ],
    { dt: site.dt, empty: "No estimates yet" },
  );
}

// Audits are drawn side by side, since they are short and the rests between them long.
function showGap(gaps) {
  const parted = gaps.flatMap((one, at) => (at && one.audit !== gaps[at - 1].audit ? [null, one] : [one]));
  const column = (key) => parted.map((one) => one?.[key] ?? null);
  const stamps = column("t");
  gap.show(
    site.shadow === "audit" ? stamps.map((_, at) => at) : stamps.map((t, at) => t ?? stamps[at - 1]),
    [
      { label: "expected range, 99%", colour: "shadow", style: "band", values: column("high"), low: column("low") },
      { label: site.estimator === "kalman" ? "expected" : "bound", colour: "soft", style: "dashed", values: column("expected") },
      { label: "gap", colour: "shadow", style: "line", values: column("size") },
    ],
    {
      dt: site.dt,
      fromZero: true,
      stamps: site.shadow === "audit" ? stamps : null,
      empty: site.shadow === "off" ? "No shadow runs here" : "The shadow has not listened yet",
    },
  );
}

async function fetchAll() {
  const keeper = await ask("start");
  if (keeper && !keeper.modelled) return { keeper };
  const now = await ask("now");
  if (now.run !== site?.run) start(await ask("site"));
  const asked = wishes;
  const [chart, sensors, spans] = await Promise.all([ask("series", subject), ask("sensors", table.query), ask("history", { tier: $("tier").value })]);
  return asked === wishes ? { keeper, now, chart, sensors, spans } : { keeper, now };
}

function showConnection(connected) {
  document.body.classList.toggle("lost", !connected);
  write($("link"), connected ? "Live" : "Disconnected");
  if (connected) return;
  const age = lastHeard ? ` What is shown is from ${clock(lastHeard)}.` : "";
  showVerdict("lost", `The runtime does not answer.${age} Trying to reconnect…`, [], site);
}

async function refresh() {
  const answers = await fetchAll().catch(() => null);
  showConnection(answers !== null);
  if (!answers) return;
  lastHeard = Date.now() / 1000;
  showStart(answers.keeper);
  if (!answers.now) return;
  showNow(answers.now, site);
  showLearning(answers.now.learning);
  showGap(answers.now.gaps);
  map.show(answers.now.map, subject.sensor);
  if (answers.chart) {
    showSeries(answers.chart);
    showHistory(history, answers.spans);
    table.show(answers.sensors, subject.sensor);
  }
}

async function keepFresh() {
  for (;;) {
    const asked = wishes;
    await refresh().catch(reportError);
    if (asked !== wishes) continue;
    await new Promise((resume) => {
      wake = resume;
      setTimeout(resume, document.hidden ? HIDDEN_PAUSE_MS : PAUSE_MS);
    });
  }
}

keepFresh();
