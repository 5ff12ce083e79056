// Draws view.json once a second. Whatever comes from there becomes a text node, never markup.
"use strict";

const CELL = 400;
// The nodes outside the drawn stripe set stand in rows below it.
const PER_ROW = 16;
const PITCH = 42;
// A large pool has hundreds of moves and dozens of senders. Only so many are shown, the largest.
const MOST_LISTED = 8;
const KEY = {
  solid: "a packet that both nodes store",
  dashed: "a packet that one stores and the other can compute",
  helps: "one helps rebuild the other; no packet is stored twice",
};

const byId = (id) => document.getElementById(id);
const maker = (namespace) => (tag, attributes, ...children) => {
  const element = document.createElementNS(namespace, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
};
const html = maker(document.body.namespaceURI);
const svg = maker(byId("graph").namespaceURI);

// Only what has changed is replaced, which keeps selections, tooltips and animations alive.
function fill(parent, children) {
  children.map((child) => (child instanceof Node ? child : new Text(child))).forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const share = (part, whole) => Math.min(1, part / Math.max(1, whole));

const largest = (items, size) => {
  const kept = new Set([...items].sort((a, b) => size(b) - size(a)).slice(0, MOST_LISTED));
  return items.filter((item) => kept.has(item));
};
const remaining = (move) => move.total_bytes - move.done_bytes;

function bytes(number) {
  const power = Math.min(6, Math.floor(Math.log2(Math.max(1, number)) / 10));
  return power ? `${(number / 1024 ** power).toFixed(1)} ${"KMGTPE"[power - 1]}iB` : `${number} B`;
}

function duration(seconds) {
  if (seconds < 90) return `${+seconds.toFixed(1)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

const moment = (seconds) => new Date(1000 * seconds).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

// Each group is a ring, on which a band joins the nodes of a family.
function arrange(rings) {
  const columns = rings.length === 4 ? 2 : Math.min(3, rings.length);
  const places = [];
  const bands = rings.flatMap((families, index) => {
    const gap = families.length > 1 ? 0.6 : 0;
    const steps = families.flat().length + gap * families.length;
    const size = Math.min(25, (CELL * 0.92) / steps);
    const radius = CELL / 2 - size * 1.4 - 12;
    const [x, y] = [(index % columns) + 0.5, Math.floor(index / columns) + 0.5].map((at) => at * CELL);
    let step = gap ? -(families[0].length - 1) / 2 : 0;
    return families.flatMap((family) => {
      for (const position of family) {
        const angle = (2 * Math.PI * step++) / steps;
        places[position] = { x: x + radius * Math.sin(angle), y: y - radius * Math.cos(angle), size };
      }
      step += gap;
      const points = family.map((position) => `${places[position].x} ${places[position].y}`);
      const d = `M ${points[0]} l 0 0 ${points.slice(1).map((to) => `A ${radius} ${radius} 0 0 1 ${to}`).join(" ")}`;
      return gap ? [svg("path", { class: "family", d, "stroke-width": size * 2.8 })] : [];
    });
  });
  return { places, bands, columns, rows: Math.ceil(rings.length / columns) };
}

// Places for `total` nodes, in centred rows from `top` down.
function shelve(total, centre, top) {
  return Array.from({ length: total }, (_, index) => {
    const row = Math.floor(index / PER_ROW);
    const length = Math.min(PER_ROW, total - row * PER_ROW);
    return { x: centre + ((index % PER_ROW) - (length - 1) / 2) * PITCH, y: top + (row + 0.5) * PITCH, size: 16 };
  });
}

// Packets flow from a newcomer's helpers. With one of those missing, they come from whoever has sent.
function flows(view, nodes) {
  return nodes.flatMap((newcomer, to) => {
    if (!view.rebuild || newcomer.state !== "rebuilding") return [];
    const helps = (node) => newcomer.helpers.includes(node.number);
    const decoding = nodes.some((node) => helps(node) && node.state !== "online");
    const sends = (node) => node !== newcomer && node.state !== "offline" && view.sent[node.number] > 0;
    return nodes.flatMap((node, from) => (sends(node) && (decoding || helps(node)) ? [[from, to]] : []));
  });
}

const tone = (node) => node.state + (node.spared ? " spared" : "");
const condition = (node) => [node.state, node.tier === "fast" && "fast", node.spared && "spared", node.leaving && "leaving"].filter(Boolean).join(", ");

// It bends, so that it is seen between nodes of one row, and beside an edge.
function drawMove(from, to) {
  const bend = [(from.x + to.x) / 2, (from.y + to.y) / 2 - PITCH * 1.2];
  return svg("path", { class: "move", d: `M ${from.x} ${from.y} Q ${bend.join(" ")} ${to.x} ${to.y}` });
}

function drawNode(node, { x, y, size }) {
  const done = share(node.stored_bytes, node.stored_bytes + node.missing_bytes);
  const arc = { class: "done", r: size, pathLength: 1, "stroke-dasharray": `${done} 1` };
  return svg(
    "g",
    { class: `node ${tone(node)}`, transform: `translate(${x} ${y})` },
    svg("title", {}, `node ${node.number}${node.domain ? ` in ${node.domain}` : ""}, ${condition(node)}: ${node.location}`),
    svg("circle", { r: size }),
    node.state === "rebuilding" ? svg("circle", arc) : "",
    svg("text", { "font-size": size * 0.8 }, node.number),
  );
}

function drawGraph(view) {
  const { places, bands, columns, rows } = arrange(view.rings);
  // A node that is being replaced is listed after the one that takes its number.
  const absent = (number) => ({ number, state: "offline", location: "", helpers: [] });
  const numbers = [...new Set([...view.layout.numbers, ...view.nodes.map((node) => node.number)])];
  const nodes = numbers.map((number) => view.nodes.find((node) => node.number === number) ?? absent(number));
  const [centre, others] = [(columns * CELL) / 2, numbers.length - places.length];
  const height = rows * CELL + (others ? Math.ceil(others / PER_ROW) * PITCH + 30 : 0);
  places.push(...shelve(others, centre, rows * CELL + 6));
  const caption = svg("text", { class: "caption", x: centre, y: height - 6 }, `The largest stripe set, and ${count(others, "node")} outside it`);
  const line = (kind, from, to) =>
    svg("line", { class: kind, x1: places[from].x, y1: places[from].y, x2: places[to].x, y2: places[to].y });
  const edges = view.edges.map(([from, to, kind]) => {
    const broken = nodes[from].state === "offline" || nodes[to].state === "offline";
    return line(`edge ${kind}${broken ? " broken" : ""}`, from, to);
  });
  const moving = flows(view, nodes).map(([from, to]) => line("flow", from, to));
  const moves = largest(view.moves, remaining)
    .map((move) => [move.from, move.to].map((number) => places[numbers.indexOf(number)]))
    .filter((ends) => ends.every(Boolean))
    .map((ends) => drawMove(...ends));
  const width = Math.max(columns * CELL, others ? PER_ROW * PITCH : 0);
  const graph = byId("graph");
  graph.setAttribute("viewBox", `${centre - width / 2} 0 ${width} ${height}`);
  graph.classList.toggle("tall", rows > 1 || others > 0);
  graph.classList.toggle("crowded", edges.length > 50 * view.rings.length);
  const drawn = places.map((place, at) => drawNode(nodes[at], place));
  fill(graph, [...bands, ...edges, ...(others ? [caption] : []), ...moving, ...moves, ...drawn]);

  const entry = (kind, text, more) =>
    html("span", {}, svg("svg", {}, svg("path", { class: kind, d: "M 5 4.5 H 27", ...more })), text);
  const kinds = Object.keys(KEY).filter((kind) => view.edges.some((edge) => edge[2] === kind));
  fill(byId("key"), [
    ...kinds.map((kind) => entry(`edge ${kind}`, KEY[kind])),
    ...(bands.length ? [entry("family", "a family", { "stroke-width": 9 })] : []),
    ...(moving.length ? [entry("flow", "packets on their way")] : []),
    ...(moves.length ? [entry("move", "data that moves to another node")] : []),
  ]);
}

const bar = (part) => html("div", { class: "bar" }, html("div", { style: `width: ${(100 * part).toFixed(1)}%` }));
const note = (text) => html("p", {}, text);
const fact = (tone, title, headline, ...rest) =>
  html("section", { class: tone }, html("h3", {}, title), html("strong", {}, headline), ...rest);

const amount = (label, part, number) =>
  html("div", { class: "amount" }, html("span", {}, label), bar(part), html("span", {}, bytes(number)));

function listed(items, size, draw) {
  const rest = items.length - MOST_LISTED;
  return [...largest(items, size).map(draw), ...(rest > 0 ? [note(`and ${rest} more`)] : [])];
}

function senders(sent) {
  const most = Math.max(...Object.values(sent));
  return listed(Object.entries(sent), ([, size]) => size, ([number, size]) => amount(`from ${number}`, share(size, most), size));
}

function transfers(moves) {
  const left = moves.reduce((sum, move) => sum + remaining(move), 0);
  const draw = (move) => amount(`${move.from} → ${move.to}`, share(move.done_bytes, move.total_bytes), move.total_bytes);
  return fact("rebuilding", "Moving", `${bytes(left)} to go`, ...listed(moves, remaining, draw));
}

function layouts({ layout, layouts, nodes }) {
  const name = ({ n, k, d, scheme, point }) => `(${n},${k},${d}) ${point === "msr" ? "" : `${scheme} `}${point}`;
  const where = new Set(nodes.map((node) => node.number)).size > layout.n ? `a stripe set's ${layout.n} nodes hold its` : `${layout.n} nodes hold all`;
  const how = note(`Any ${layout.k} of ${where} data. A lost one is rebuilt from ${count(layout.d, "helper")}.`);
  if (layouts.length < 2) return fact("", "Layout", name(layout), how);
  const total = layouts.reduce((sum, one) => sum + one.bytes, 0);
  const draw = (one) => amount(`(${one.n},${one.k},${one.d})${one.point === layout.point ? "" : ` ${one.point}`}`, share(one.bytes, total), one.bytes);
  return fact("", "Layouts", name(layout), how, ...listed(layouts, (one) => one.bytes, draw));
}

function work({ kind, state, done_bytes, total_bytes, seconds_left }, ...rest) {
  const done = share(done_bytes, total_bytes);
  const title = { repair: "Rebuild", rebalance: "Rebalance", reshape: "Reshape", scrub: "Scrub", flush: "Flush" }[kind];
  const left = state === "paused" ? ", paused" : seconds_left === null ? "" : `, about ${duration(seconds_left)} left`;
  const amounts = note(`${bytes(done_bytes)} of ${bytes(total_bytes)}`);
  return fact("rebuilding", title, `${Math.floor(100 * done)}%${left}`, bar(done), amounts, ...rest);
}

function fastNodes({ unflushed_bytes: unflushed, flushed, bulk_resting: resting }) {
  const waiting = unflushed === null ? "An unknown amount" : bytes(unflushed);
  return fact("", "Fast nodes", `${waiting} to flush`, note(`Last flushed ${moment(flushed)}. The bulk nodes are ${resting ? "resting" : "in use"}.`));
}

const isBehind = (replica) => replica.stale || replica.failed;

function replica(one) {
  const trouble = one.failed ? " The last run failed." : one.stale ? " It is stale." : "";
  const what = note(`${one.dataset === "." ? "The pool" : one.dataset} on ${one.target}.${trouble}`);
  return fact(isBehind(one) ? "degraded" : "", "Replica", one.time === null ? "No snapshot yet" : moment(one.time), what);
}

function drawFacts(view) {
  const { last_scrub: scrub, last_repair: repair, used_bytes: used, free_bytes: free } = view;
  const full = share(used, used + free);
  const repaired = (numbers) =>
    numbers.length > MOST_LISTED ? count(numbers.length, "node") : `Node${numbers.length > 1 ? "s" : ""} ${numbers.join(", ")}`;
  const facts = [
    ...view.jobs.map((job) => work(job, ...(job.kind === "repair" ? senders(view.sent) : []))),
    view.moves.length && transfers(view.moves),
    fact(full > 0.9 ? "degraded" : "", "Space", `${bytes(free)} free`, bar(full), note(`${bytes(used)} used`)),
    view.flushed !== null && fastNodes(view),
    view.snapshots && fact("", "Snapshots", `${view.snapshots}`, note(`The newest is of ${moment(view.newest_snapshot)}.`)),
    ...view.replicas.map(replica),
    layouts(view),
    !scrub && fact("", "Last scrub", "Never"),
    scrub && fact("", "Last scrub", moment(scrub.finished),
      note(`${bytes(scrub.bytes_checked)} checked, ${count(scrub.blocks_mended, "block")} repaired, ${count(scrub.damaged_files, "file")} damaged`)),
    repair && !view.rebuild && fact("", "Last repair", repaired(repair.nodes),
      note(`${bytes(repair.bytes_written)} in ${duration(repair.seconds)}`), ...senders(repair.bytes_sent)),
  ];
  fill(byId("facts"), facts.filter(Boolean));
}

function drawVerdict(view) {
  const those = (state, words, spared = false) => {
    const numbers = view.nodes.filter((node) => node.state === state && node.spared === spared && !node.leaving).map((node) => node.number);
    return numbers.length && (numbers.length > 1 ? `Nodes ${numbers.join(", ")} are ${words}.` : `Node ${numbers} is ${words}.`);
  };
  const damaged = view.last_scrub?.damaged_files;
  const domains = view.can_lose_domains ? `, or any ${count(view.can_lose_domains, "whole domain")}` : "";
  const anyNodes = view.can_lose ? `Any ${count(view.can_lose, "more node")} may fail${domains}.` : "No more nodes may fail.";
  const margin = view.can_lose_fast === null ? anyNodes : `${count(view.can_lose_bulk, "more bulk node")} and ${count(view.can_lose_fast, "fast node")} may fail.`;
  const failing = view.nodes.filter((node) => node.disk_health === "failing");
  const behind = view.replicas.filter(isBehind).length;
  const needsCare = view.state === "healthy" && failing.length + behind > 0;
  const sentences = [
    those("offline", "offline"),
    those("offline", "offline, with all data rebuilt on the others", true),
    those("rebuilding", view.writable ? "being rebuilt" : "out of date"),
    view.state === "unreadable" ? "Some files cannot be read until nodes return." : margin,
    !view.can_lose_verified && "That is unverified until the nodes' files are checked.",
    damaged && `The last scrub found ${count(damaged, "damaged file")}.`,
    ...failing.map((node) => `The disk of node ${node.number} is failing: ${node.disk}.`),
    behind && `${count(behind, "replica")} ${behind === 1 ? "is" : "are"} out of date.`,
    !view.writable && "This mount cannot write.",
  ];
  document.title = `${view.state} · ${view.volume} · gfrfs`;
  byId("verdict").className = `card ${damaged ? "unreadable" : needsCare ? "degraded" : view.state}`;
  // A writer repairs by itself, so that command would only wait.
  byId("advice").hidden = !view.next || (view.writable && view.next.startsWith("gfrfs repair "));
  fill(byId("volume"), [view.volume]);
  fill(byId("state"), [damaged && view.state === "healthy" ? "damaged files" : needsCare ? "needs attention" : view.state]);
  fill(byId("margin"), [sentences.filter(Boolean).join(" ")]);
  fill(byId("next"), [view.next ?? ""]);
}

function fullness({ state, size_bytes: size, free_bytes: free }) {
  if (state === "offline" || !size || free === null) return html("td", {}, "–");
  const full = share(Math.max(0, size - free), size);
  return html("td", { class: full > 0.9 ? "full tight" : "full" }, bar(full), `${Math.round(100 * full)}% of ${bytes(size)}`);
}

function disk({ disk, disk_health: health }) {
  return health === "unknown" ? disk : `${disk}: ${health}`;
}

function row(node) {
  const { helpers } = node;
  const cell = (text, attributes = {}) => html("td", attributes, text);
  const sizes = [node.stored_bytes, node.missing_bytes].map(node.state === "offline" ? () => "–" : bytes);
  return html(
    "tr",
    { class: tone(node) },
    cell(node.number),
    cell(condition(node)),
    cell(node.location),
    cell(disk(node) ?? "–", { class: `disk ${node.disk_health}` }),
    cell(node.domain ?? "–", { class: "domain" }),
    helpers.length > MOST_LISTED ? cell(count(helpers.length, "node"), { title: helpers.join(" ") }) : cell(helpers.join(" ") || "–"),
    fullness(node),
    ...[...sizes, node.failures, node.bad_blocks].map((text) => cell(text)),
  );
}

let heard = new Date();

async function refresh() {
  try {
    const view = await (await fetch("view.json", { signal: AbortSignal.timeout(5000) })).json();
    drawVerdict(view);
    drawGraph(view);
    drawFacts(view);
    fill(byId("rows"), view.nodes.map(row));
    byId("nodes").classList.toggle("domains", view.nodes.some((node) => node.domain));
    heard = new Date();
    document.querySelector("main").hidden = false;
    byId("stale").hidden = true;
  } catch (error) {
    document.title = "no answer · gfrfs";
    fill(byId("stale"), [`The mount has not answered since ${heard.toLocaleString()} (${error.message}).`]);
    byId("stale").hidden = false;
  }
  setTimeout(refresh, 1000);
}

refresh();
