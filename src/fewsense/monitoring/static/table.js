// One page of the sensor table. The server searches and sorts, so thousands of sensors cost the page nothing.

import { $, count, duration, element, fill, number, plural, rounded, write } from "./text.js";

const ROLES = ["", "chosen", "spare", "silent", "rejected", "faulty", "rotating", "virtual", "unheard"];

const pair = (first, second) => [first, element("span", "", second)];

export const lastReading = ({ reading, unit, age }) =>
  reading == null ? ["–"] : [`${number(reading, 4)}${unit && ` ${unit}`}`, element("small", "", age == null ? "" : age < 1 ? "now" : `${duration(Math.round(age))} ago`)];

function cells({ role, standing, cause, reading, age, unit, estimate, band, error, expected_error, innovation, received, dropped }) {
  const drops = Object.values(dropped).reduce((sum, some) => sum + some, 0);
  return [
    [element("span", `role ${role} ${standing.replace(" ", "-")}`, cause ?? (standing === "sound" ? role : standing)), element("small", "", standing === "suspect" ? role : standing)],
    lastReading({ reading, unit, age }),
    estimate == null || band > 1e20 ? ["–"] : pair(rounded(estimate, band / 10), ` ± ${number(band, 2)}${unit && ` ${unit}`}`),
    error == null ? ["–"] : pair(number(error, 2), ` / ${number(expected_error, 2)}`),
    innovation ? pair(rounded(innovation.mean, 0.1), ` / ${rounded(innovation.rms, 0.1)}`) : ["–"],
    received ? pair(count(received), ` / ${count(drops)}`) : ["–"],
  ];
}

export class SensorTable {
  constructor(onChange, onPick) {
    this.query = { search: "", role: "", page: 0 };
    const change = (changes) => {
      Object.assign(this.query, { page: 0 }, changes);
      onChange();
    };
    $("search").addEventListener("input", ({ target }) => change({ search: target.value }));
    $("previous").addEventListener("click", () => change({ page: Math.max(0, this.query.page - 1) }));
    $("next").addEventListener("click", () => change({ page: this.query.page + 1 }));
    this.chips = ROLES.map((role) => {
      const chip = element("button");
      chip.addEventListener("click", () => change({ role }));
      return chip;
    });
    $("roles").append(...this.chips);
    $("rows").addEventListener("click", ({ target }) => {
      const row = target.closest("tr");
      if (row) onPick(Number(row.dataset.index));
    });
  }

  show({ counts, found, page, pages, rows }, selected) {
    this.query.page = page;
    const everything = Object.values(counts).reduce((sum, some) => sum + some, 0);
    ROLES.forEach((role, at) => {
      const [chip, pressed] = [this.chips[at], role === this.query.role];
      write(chip, `${role || "all"} ${count(role ? counts[role] : everything)}`);
      chip.setAttribute("aria-pressed", pressed);
      chip.hidden = !pressed && counts[role] === 0;
    });
    const body = $("rows");
    rows.forEach((sensor, at) => this.showRow(body.rows[at] ?? this.addRow(body), sensor, selected));
    while (body.rows.length > rows.length) body.deleteRow(-1);
    const place = pages > 1 ? `, page ${count(page + 1)} of ${count(pages)}` : "";
    write($("found"), found ? plural(found, "sensor") + place : "No sensor matches.");
    $("previous").disabled = page === 0;
    $("next").disabled = page === pages - 1;
  }

  // Rows are reused, so that a click or the keyboard's focus survives a refresh.
  addRow(body) {
    const row = body.insertRow();
    row.append(element("td", "", element("button"), element("small", "topic")), ...[1, 2, 3, 4, 5, 6].map((at) => element("td", at > 3 ? "extra" : "")));
    return row;
  }

  showRow(row, sensor, selected) {
    row.dataset.index = sensor.index;
    row.classList.toggle("selected", sensor.index === selected);
    write(row.cells[0].firstChild, sensor.label);
    // The topic is what to look at when nothing comes.
    const silent = sensor.role === "silent" || sensor.role === "unheard";
    write(row.cells[0].lastChild, sensor.waiting ? `Nothing yet on ${sensor.topic}` : silent ? sensor.topic : "");
    row.cells[0].title = `${sensor.name}\n${sensor.topic}`;
    cells(sensor).forEach((parts, at) => fill(row.cells[at + 1], [element("div", "", ...parts)]));
    row.cells[6].title = Object.entries(sensor.dropped).map(([why, many]) => `${count(many)} ${why}`).join(", ");
  }
}
