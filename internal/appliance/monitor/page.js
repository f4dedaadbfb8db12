// @ts-check
"use strict";

// Whatever the node says goes into the page as text, never as markup.

/**
 * @typedef {{name: string, reachable: boolean, mismatch: boolean, older_beat?: boolean, state: string, round_trip_ns: number,
 *   delay_broken: number, auth_failures: number, rate_limited: number, unmeasured?: string, measured: boolean, offset_ns: number,
 *   delay_ns: number, error_ns: number, rounds: number, trimmed: number}} Peer
 * @typedef {{holders: number, usable: number, following: boolean, trusted: boolean, kind: string, offset_ns: number}} Reference
 * @typedef {{node: string, version: string, state: string, age_ns: number, nodes: number, faults: number,
 *   max_delay_ns: number, consensus: string, spare_faults: number, interface: string, transport: string,
 *   transport_mode: string, timestamps: string, timestamps_reason: string, clock: string, output: string,
 *   pins: boolean, beats: number, in_step: boolean, bound_ns: number, limit_ns: number, frequency_ppb: number,
 *   reference: Reference, warnings: string[], peers: Peer[]}} Status
 */

const POLL_MS = 1000;
const HISTORY_MS = 300_000;
const STALLED_NS = 2e9;
const COLOURS = ["#2f7ed8", "#e8830c", "#1f9e6e", "#c9539b", "#8a6ce0", "#a08a12", "#13a3b8", "#d9503f"];

/** @type {{at: number, offsets: (number | null)[]}[]} */
let samples = [];

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(peer: number) => string} */
const colour = (peer) => COLOURS[peer % COLOURS.length];

/** @type {(tag: string, className: string, ...children: (string | Node)[]) => HTMLElement} */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @type {(tag: string, attributes: Record<string, string | number>, text?: string) => SVGElement} */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = text;
  return made;
}

/** @type {(ns: number) => string} */
function span(ns) {
  const scale = Math.min(3, Math.floor(Math.log10(Math.max(1, Math.abs(ns))) / 3));
  return `${Number((ns / 1000 ** scale).toPrecision(3))} ${["ns", "µs", "ms", "s"][scale]}`;
}

/** @type {(ns: number) => string} */
const signedSpan = (ns) => (ns > 0 ? "+" : "") + span(ns);

/** @type {(state: string) => string} */
const tone = (state) => (state === "locked" ? "good" : state === "holdover" || state === "acquiring" ? "warn" : "bad");

/** @type {(state: string) => void} */
function showState(state) {
  byId("state").textContent = state;
  byId("state").className = tone(state);
  document.body.classList.toggle("stale", tone(state) === "bad");
}

/** @type {(s: Status) => void} */
function showFacts(s) {
  const r = s.reference;
  const over = s.bound_ns > s.limit_ns;
  const spare = s.spare_faults < 0 ? "too many have failed" : s.spare_faults === 0 ? "no spare fault" : `${s.spare_faults} more may fail`;
  const facts = [
    ["Error bound", s.state === "acquiring" ? "none yet" : span(s.bound_ns), `limit ${span(s.limit_ns)}`, over ? "bad" : ""],
    ["Output", s.pins ? "pins active" : "pins quiet", `${s.output}; clock ${s.clock} at ${(s.frequency_ppb / 1000).toFixed(3)} ppm`,
      s.pins || s.output === "none" ? "" : "warn"],
    ["Cluster", spare, `${s.nodes} nodes, f = ${s.faults}`, s.spare_faults < 0 ? "bad" : s.spare_faults === 0 ? "warn" : ""],
    ["Beat", s.in_step ? "in step" : "not in step", `${s.beats} beats; ${s.consensus}, d = ${span(s.max_delay_ns)}`, s.in_step ? "" : "warn"],
    r.holders === 0
      ? ["Reference", "none", "the cluster keeps its own time", ""]
      : ["Reference", r.following ? `followed at ${signedSpan(r.offset_ns)}` : "not followed",
        `${r.kind}, ${r.usable} of ${r.holders} usable${r.trusted ? ", trusted" : ""}`, r.following ? "" : "warn"],
    ["Link", `${s.timestamps} timestamps`, [`${s.interface}, ${s.transport} ${s.transport_mode}`, s.timestamps_reason].filter(Boolean).join("; "), ""],
  ];
  byId("facts").replaceChildren(...facts.map(([name, value, detail, className]) =>
    element("div", "", element("dt", "", name), element("dd", className, value, element("small", "", detail)))));
}

/** @type {(p: Peer, index: number) => HTMLElement} */
function peerRow(p, index) {
  const dot = element("i", "");
  dot.style.background = colour(index);
  const state = p.reachable ? p.state : "unreachable";
  const share = p.trimmed / p.rounds;
  const notes = [
    p.mismatch && (p.older_beat ? "it runs an older beat" : "its cluster file differs"),
    p.reachable && p.unmeasured && `not measured: ${p.unmeasured.replaceAll("_", " ")}`,
    p.auth_failures && `${p.auth_failures} failed authentication`,
    p.delay_broken && `${p.delay_broken} broke d`,
    p.rate_limited && `${p.rate_limited} rate-limited`,
  ];
  const measured = [signedSpan(p.offset_ns), span(p.error_ns), span(p.delay_ns)];
  return element("tr", "",
    element("td", "", dot, element("bdi", "", p.name)),
    element("td", tone(state), state),
    ...measured.map((text) => element("td", "", p.measured ? text : "–")),
    element("td", "", p.reachable ? span(p.round_trip_ns) : "–"),
    element("td", share > 0.5 ? "bad" : "", p.rounds ? `${Math.round(100 * share)}%` : "–", p.trimmed ? ` (${p.trimmed})` : ""),
    element("td", "warn", notes.filter(Boolean).join("; ")));
}

/** Draws on a scale that shows a liar's milliseconds beside the others' nanoseconds. @type {(peers: number) => void} */
function plot(peers) {
  const svg = byId("plot");
  const left = 64, right = svg.clientWidth - 16, middle = 130, reach = 120;
  const now = samples[samples.length - 1].at;
  const shown = Math.min(HISTORY_MS, 60_000 * Math.max(1, Math.ceil((now - samples[0].at) / 60_000)));
  const largest = samples.reduce((most, sample) => Math.max(most, ...sample.offsets.map((ns) => Math.abs(ns ?? 0))), 100);
  const decades = Math.ceil(Math.log10(largest));
  /** @type {(ns: number) => number} */
  const y = (ns) => middle - (reach * Math.asinh(ns / 5)) / Math.asinh(10 ** decades / 5);
  /** @type {(at: number) => number} */
  const x = (at) => right - ((right - left) * (now - at)) / shown;

  const ticks = [0];
  for (let decade = decades; decade >= 1; decade -= Math.ceil(decades / 6)) ticks.push(10 ** decade, -(10 ** decade));
  const parts = ticks.flatMap((ns) => [
    shape("line", { x1: left, x2: right, y1: y(ns), y2: y(ns) }),
    shape("text", { x: left - 6, y: y(ns) + 4, "text-anchor": "end" }, ns ? signedSpan(ns) : "0"),
  ]);
  for (let ago = 0; ago <= shown; ago += shown / 4) {
    parts.push(shape("text", { x: x(now - ago), y: 274, "text-anchor": "middle" }, ago ? `−${ago / 1000} s` : "now"));
  }
  for (let peer = 0; peer < peers; peer++) {
    let d = "", last = -Infinity;
    for (const { at, offsets } of samples) {
      const ns = offsets[peer] ?? null;
      // A gap in the measurements stays a gap in the line.
      if (ns !== null) d += `${at - last < 3 * POLL_MS ? "L" : "M"}${x(at).toFixed(1)} ${y(ns).toFixed(1)}h0`;
      last = ns === null ? -Infinity : at;
    }
    parts.push(shape("path", { d, stroke: colour(peer) }));
  }
  svg.replaceChildren(...parts);
}

/** @type {(s: Status) => void} */
function show(s) {
  const state = s.age_ns > STALLED_NS ? "stalled" : s.state;
  document.title = `${s.node}: ${state} · pulseapp`;
  byId("node").textContent = s.node;
  byId("build").textContent = `pulseapp ${s.version}`;
  showState(state);
  byId("warnings").replaceChildren(...s.warnings.map((text) => element("li", "", text)));
  showFacts(s);
  byId("peers").replaceChildren(...s.peers.map(peerRow));

  const at = Date.now();
  samples = samples.filter((sample) => sample.at <= at && at - sample.at < HISTORY_MS);
  samples.push({ at, offsets: s.peers.map((p) => (p.measured && state !== "stalled" ? p.offset_ns : null)) });
  plot(s.peers.length);
}

/** @type {() => Promise<void>} */
async function poll() {
  try {
    show(await (await fetch("status.json", { signal: AbortSignal.timeout(5000) })).json());
  } catch {
    document.title = "no answer · pulseapp";
    showState("no answer from the node");
  }
  setTimeout(poll, POLL_MS);
}

poll();
