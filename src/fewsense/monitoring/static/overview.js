// The verdict, the figures beneath it, the checks and the events.

import { $, clock, count, duration, element, fill, number, plural, write } from "./text.js";

const STATES = {
  trusted: ["✓", "Trusted"],
  attention: ["!", "Trusted, with a warning"],
  waiting: ["…", "Waiting for readings"],
  recording: ["…", "Getting to know the site"],
  untrusted: ["✕", "Not trusted"],
  lost: ["?", "Connection lost"],
};
const CHECKS = {
  innovations: "Forecasts, chosen",
  residuals: "Agreement, chosen",
  shadow_innovations: "Forecasts, all sensors",
  shadow_residuals: "Agreement, all sensors",
  virtual_sensors: "Virtual against real",
  gap: "Gap to the shadow",
  rotation: "Virtual against real, in turn",
};
const OF_THE_SHADOW = ["shadow_innovations", "shadow_residuals", "virtual_sensors", "gap"];

const percent = (share) => `${Math.round(100 * share)}%`.replace("-", "−");

export function showVerdict(state, reason, alarms, site) {
  const [sign, title] = STATES[state];
  $("verdict").dataset.state = state;
  write($("sign"), sign);
  write($("state"), title);
  write($("reason"), reason);
  document.title = `${title} · fewsense ${site?.name ?? ""}`;
  const entries = alarms.map(({ kind, evidence, advice, since }) =>
    element(
      "li",
      "",
      element("time", "note", `since ${clock(since, site.dt < 60 ? 1 : 3600)}`),
      element("b", "", kind[0].toUpperCase() + kind.slice(1).replaceAll("_", " ")),
      `${evidence} `,
      element("span", "advice", advice),
    ),
  );
  fill($("alarms"), entries);
  write($("alarm-count"), alarms.length > 2 ? plural(alarms.length, "alarm") : "");
}

export function showSite(site) {
  const estimator = site.estimator === "kalman" ? "Kalman filter" : "Least squares";
  write($("name"), site.name);
  write($("about"), `${estimator} · ${plural(site.states.length, "state")} · a step every ${duration(site.dt)}`);
  write($("version"), `fewsense ${site.version}`);
}

export function showNow(now, site) {
  showVerdict(now.verdict.state, now.verdict.reason, now.alarms, site);
  write($("used"), count(now.used));
  write($("of"), `of ${count(site.sensors)}`);
  const notes = [
    now.lost && `${count(now.lost)} lost`,
    now.unheard && `${count(now.unheard)} not heard yet`,
    now.spares && `${plural(now.spares, "spare")} in use`,
    site.rotating && `${count(site.rotating)} more in turn`,
  ];
  write($("used-note"), notes.filter(Boolean).join(", ") || `${count(site.sensors - now.used)} estimated from these`);
  showTraffic(now);
  const { median, p99 } = now.stand_alone ? {} : now.latency;
  write($("latency"), duration(median));
  write($("latency-note"), now.stand_alone ? "See the main runtime" : p99 == null ? "" : `99% within ${duration(p99)}`);
  showError(now);
  write($("shadow"), shadowText(now.shadow, site.shadow));
  showChecks(now.checks, now.shadow.current);
  const events = now.events.map(({ t, kind, message, warning }) =>
    element("li", kind === "alarm" ? kind : warning ? "warning" : "", element("time", "note", clock(t)), message),
  );
  fill($("events"), events);
}

function showTraffic({ traffic: { saving, main, shadow, subscriptions, all }, stand_alone }) {
  write($("saving"), saving == null ? "–" : percent(saving));
  let note = stand_alone ? `${plural(shadow, "message")} to this shadow` : "No messages yet";
  if (saving != null) note = `Main ${percent((main + subscriptions) / all)}, shadow ${percent(shadow / all)} of all`;
  write($("saving-note"), note);
  $("saving-note").title = `${count(main)} main and ${count(shadow)} shadow messages, of about ${count(all)}`;
}

// A check that is long past does not speak for the present, so the forecasts do.
function showError({ true_error: { main, shadow }, checks, evidence: { age, current } }) {
  const virtual = current ? (checks.rotation?.ratio ?? checks.virtual_sensors.ratio) : null;
  const ratio = virtual ?? checks.innovations.ratio;
  const ago = age ? `${duration(age)} ago` : "now";
  let source = `Of the virtual sensors, ${ago}`;
  if (virtual == null) source = age == null ? "Of the forecasts" : `Of the forecasts; last audit ${ago}`;
  const beside = shadow ? `, shadow ${number(shadow.measured, 2)}` : "";
  write($("error-title"), main ? "True error" : "Real error");
  write($("error"), main ? number(main.measured, 2) : ratio == null ? "–" : `${number(ratio, 2)}×`);
  write($("error-unit"), main ? "RMS" : "predicted");
  write($("error-note"), main ? `Predicted ${number(main.predicted, 2)}${beside}` : ratio == null ? "" : source);
}

function shadowText({ online, listening, audits }, mode) {
  if (mode === "off") return "The shadow is off";
  if (!online) return "The shadow has no broker";
  if (mode === "always") return "Hearing every sensor";
  return listening ? "Auditing now" : `Resting after ${plural(audits, "audit")}`;
}

function showChecks(checks, shadowIsCurrent) {
  const list = $("checks");
  const shown = Object.entries(CHECKS).filter(([name]) => name in checks);
  while (list.children.length > shown.length) list.lastChild.remove();
  shown.forEach(([name, label], at) => {
    const { ratio, raised } = checks[name];
    if (!list.children[at]) list.append(element("li", "", label, element("span", "meter", element("i")), element("b")));
    const row = list.children[at];
    row.classList.toggle("raised", raised);
    row.classList.toggle("stale", OF_THE_SHADOW.includes(name) && !shadowIsCurrent && !raised);
    row.querySelector("i").style.width = `${Math.min(100, (100 * ratio) / 3)}%`;
    write(row.lastChild, ratio == null ? "–" : ratio < 10 ? ratio.toFixed(2) : number(ratio, 2));
  });
}
