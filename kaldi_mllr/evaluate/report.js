"use strict";
// Everything from the data goes in through text nodes and attributes, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const baseline = data.rows.find((row) => row.method === "unadapted");
const adapted = data.rows.filter((row) => row !== baseline);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const most = (values) => values.reduce((a, b) => Math.max(a, b), 1e-12);
const fixed = (value, digits = 2) => (Number.isFinite(value) ? value.toFixed(digits) : "");
const rate = (record) => (record && record.words ? (100 * sum(record.errors)) / record.words : NaN);
const [BETTER, WORSE, ACCENT] = ["#2a8a4a", "#c4372d", "#0b5cad"];
const usual = adapted.findLast((row) => row.method === "auto") ?? adapted.at(-1);
let chosen = null;

function fill(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  for (const child of children) node.append(child);
  return node;
}
const html = (tag, attributes, children = []) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, children = []) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const drawing = (width, height, children) => svg("svg", { viewBox: `0 0 ${width} ${height}` }, children);
const tip = (text) => [svg("title", {}, [text])];
const label = (x, y, text, anchor = "start") =>
  svg("text", { x, y, "font-size": 12, fill: "#59636e", "text-anchor": anchor }, [text]);

function table(heads, rows) {
  const line = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, [cell])));
  return html("table", {}, [line("th", heads), ...rows.map((cells) => line("td", cells))]);
}

function panel(title, note, body) {
  return html("div", {}, [html("h3", {}, [title]), html("p", { class: "note" }, [note]), body]);
}

function signed(change) {
  const tone = change < 0 ? "better" : change > 0 ? "worse" : "";
  return html("span", { class: tone }, [(change > 0 ? "+" : "") + fixed(change)]);
}

function showAlignment({ counts, places, skipped, unknown, corrections }) {
  byId("corrected").hidden = !corrections.length;
  byId("corrections").append(table(["start of", "boundaries", "before (ms)", "after (ms)"], corrections));
  byId("alignment").hidden = false;
  byId("counts").append(table(["", "count"], counts.map(([name, count]) => [name, String(count)])));
  const line = (title, rest) => html("p", {}, [html("strong", {}, [title]), " ", ...rest]);
  byId("lost").append(...skipped.map(([key, why]) => line(key, [`was skipped: ${why}`])));
  if (unknown.length) byId("lost").append(line("Unknown:", [unknown.map(([word, n]) => `${word} (${n})`).join(", ")]));
  const word = ([text, kind]) => [kind ? html(kind === "not spoken" ? "s" : "mark", { title: kind }, [text]) : text, " "];
  byId("places").append(...places.map((place) => line(`${place.recording}, ${place.times} s:`, place.words.flatMap(word))));
  if (!places.length) byId("places").append("None: every word fits.");
}

function showWords() {
  byId("said").hidden = false;
  const lines = Object.values(adapted[0].speakers).flatMap((record) => Object.entries(record.said));
  byId("lines").append(...lines.slice(0, 2000).map(([key, text]) => html("p", {}, [html("strong", {}, [key]), ` ${text}`])));
}

function showChanges() {
  const rows = adapted.filter((row) => row.change_interval);
  if (!rows.length) return;
  const width = byId("changes").clientWidth, ends = rows.flatMap((row) => row.change_interval);
  const [low, high] = [Math.min(0, ...ends), Math.max(0, ...ends)];
  const x = (value) => 8 + ((value - low) / (high - low || 1)) * (width - 16);
  const bars = rows.flatMap((row, at) => {
    const y = 34 * at + 24, change = row.wer - baseline.wer, [from, to] = row.change_interval;
    const colour = to < 0 ? BETTER : from > 0 ? WORSE : "#59636e";
    return [
      label(0, y - 10, `${fixed(change, 1)} points: ${row.method}, ${row.utterances ?? "all"} utt.`),
      svg("path", { d: `M${x(from)} ${y} H${x(to)}`, stroke: colour, "stroke-width": 2 }),
      svg("circle", { cx: x(change), cy: y, r: 4, fill: colour }),
    ];
  });
  const height = 34 * rows.length;
  const zero = [svg("path", { d: `M${x(0)} 0 V${height}`, stroke: "#c3c8ce" }), label(x(0), height + 12, "0", "middle")];
  byId("changes").replaceChildren(drawing(width, height + 16, [...zero, ...bars]));
}

function showSummary() {
  byId("rates").hidden = !data.rows.every((row) => row.words);
  if (byId("rates").hidden) return;
  if (baseline && usual) {
    byId("verdict").textContent = `With ${usual.method}, ${fixed(usual.wer)}% of the words are wrong; unadapted, ${fixed(baseline.wer)}%.`;
  } else if (usual) {
    byId("verdict").textContent = `With ${usual.method}, ${fixed(usual.wer)}% of the words are wrong. ` +
      "To see the gain, give local/decode_mllr.sh a folder from steps/decode.sh as --baseline.";
  }
  showChanges();
  byId("plot").hidden = !data.plot;
  if (data.plot) [byId("plot").src, byId("narrow-plot").srcset] = [data.plot, data.narrow_plot];
  const pValue = (p) => (p === undefined || p === null ? "" : p < 0.001 ? "< 0.001" : fixed(p, 3));
  const rows = data.rows.map((row) => [
    row.method, String(row.utterances ?? "all"), fixed(row.seconds, 1),
    fixed(row.wer) + (row === baseline || row.adapted_speakers ? "" : " (nobody adapted)"),
    row.interval?.map((end) => fixed(end, 1)).join(" to ") ?? "none",
    baseline && row !== baseline ? signed(row.wer - baseline.wer) : "", pValue(row.p),
    fixed(row.sentence_accuracy, 1),
  ]);
  const heads = ["method", "utterances", "seconds", "WER", "interval", "change", "p", "sentences right"];
  byId("summary").replaceChildren(table(heads, rows));
}

function showComparison() {
  byId("comparison").hidden = false;
  const [heads, ...rows] = data.grid, [pairHeads, ...pairs] = data.pairs;
  byId("grid").append(table(heads, rows));
  byId("against").append(...rows.slice(baseline ? 1 : 0).map(([name]) => html("option", { value: name }, [name])));
  const opposite = (cell) => cell.replace(/^[-+](?=\d)/, (sign) => (sign === "+" ? "-" : "+"));
  byId("against").onchange = () => {
    const name = byId("against").value;
    const lines = pairs.flatMap(([first, second, ...cells]) =>
      first === name ? [[second, ...cells]] : second === name ? [[first, ...cells.map(opposite)]] : []);
    byId("pairs").replaceChildren(table(pairHeads.slice(1), lines));
  };
  byId("against").onchange();
}

function heatMap({ rows, peak, cells }) {
  const canvas = html("canvas", { width: rows + 1, height: rows });
  const context = canvas.getContext("2d");
  const image = context.createImageData(rows + 1, rows);
  [...atob(cells)].forEach((cell, at) => {
    const value = ((cell.charCodeAt(0) << 24) >> 24) / 127;
    const pale = 255 * (1 - Math.abs(value));
    image.data.set(value > 0 ? [255, pale, pale, 255] : [pale, pale, 255, 255], 4 * at);
  });
  context.putImageData(image, 0, 0);
  const note = "How it differs from no change, [A − I | b], in standard deviations and averaged over speech.";
  const ticks = [`−${fixed(peak)}`, "0", `+${fixed(peak)}`].map((tick) => html("span", {}, [tick]));
  const scale = [html("div", { class: "colours" }), html("div", { class: "ticks note" }, ticks)];
  return panel("Transform", note, html("div", { class: "heat" }, [canvas, ...scale]));
}

function treePanel(parents, nodes) {
  const root = parents.length - 1;
  const children = parents.map(() => []);
  parents.slice(0, root).forEach((parent, node) => children[parent].push(node));
  const depth = [], x = [], owner = [], leaves = [];
  const used = new Set(nodes ?? parents.keys());
  for (const stack = [root]; stack.length; ) {
    const node = stack.pop();
    depth[node] = node === root ? 0 : depth[parents[node]] + 1;
    owner[node] = used.has(node) ? node : owner[parents[node]];
    if (!children[node].length) x[node] = leaves.push(node) - 0.5;
    for (const child of [...children[node]].reverse()) stack.push(child);
  }
  children.forEach((below, node) => { if (below.length) x[node] = sum(below.map((c) => x[c])) / below.length; });
  const deepest = most(depth);
  const at = (node) => [8 + (424 * x[node]) / leaves.length, 10 + (250 * depth[node]) / deepest];
  const order = new Map([...used].map((node, rank) => [node, rank]));
  const colour = (node) =>
    !nodes ? ACCENT : owner[node] === undefined ? "#c3c8ce" : `hsl(${(210 + 137 * order.get(owner[node])) % 360} 65% 42%)`;
  const edges = parents.map((parent, node) =>
    svg("path", { d: `M${at(parent)} H${at(node)[0]} V${at(node)[1]}`, fill: "none", stroke: colour(node) }));
  const dots = (nodes ?? leaves).map((node) =>
    svg("circle", { cx: at(node)[0], cy: at(node)[1], r: nodes ? 4.5 : 1.5, fill: colour(node) }, tip(`node ${node}`)));
  const note = nodes
    ? "A dot is a node with a transform; branches have the colour of the one they use. For an average, the best candidate's."
    : "No hard tying: each base class has its own transform, drawn towards its neighbours'.";
  return panel("Tree", note, drawing(440, 270, [...edges, ...dots]));
}

function barChart(values, caption) {
  const top = most(values), step = 430 / values.length;
  const bars = values.map((value, at) =>
    svg("rect", { x: 5 + at * step, y: 150 - (135 * value) / top, width: 0.8 * step, height: (135 * value) / top, fill: ACCENT },
      tip(`${at + 1}: ${fixed(100 * value)}%`)));
  return drawing(440, 170, [...bars, label(5, 10, `${fixed(100 * top, 1)}%`), label(5, 165, caption)]);
}

// The words, with those marked that are not in the longest run they share with the others.
function marked(text, other) {
  const [words, others] = [text, other ?? text].map((line) => line.split(" ").filter(Boolean));
  if (other === undefined || words.length * others.length > 1e6) return [text];
  const common = [...words, ""].map(() => new Uint16Array(others.length + 1));
  for (let i = words.length - 1; i >= 0; i--) {
    for (let j = others.length - 1; j >= 0; j--) {
      common[i][j] = words[i] === others[j] ? common[i + 1][j + 1] + 1 : Math.max(common[i + 1][j], common[i][j + 1]);
    }
  }
  let j = 0;
  return words.flatMap((word, i) => {
    while (j < others.length && word !== others[j] && common[i][j + 1] > common[i + 1][j]) j++;
    return [word === others[j] ? (j++, word) : html("mark", {}, [word]), " "];
  });
}

function showUtterances(name, record) {
  const entries = (object) => new Map(Object.entries(object ?? {}));
  const first = baseline?.speakers[name];
  const [before, after, notes] = [first?.said, record.said, record.notes].map(entries);
  const references = entries(record.references ?? first?.references);
  const keys = [...new Set([...notes.keys(), ...after.keys()])];
  byId("words").hidden = !keys.length;
  byId("marks").textContent = data.alignment ? "A high misfit often means a wrong transcript."
    : references.size ? "Words that are not in the transcript are marked." : before.size ? "Words that adapting changed are marked." : "";
  byId("utterances").replaceChildren(...keys.flatMap((key) => {
    const [truth, was, now] = [references, before, after].map((side) => side.get(key));
    const lines = [["transcript", truth], ["before", was, truth ?? now], [before.size ? "after" : "words", now, truth ?? was]];
    const cells = lines.filter(([, text]) => text !== undefined).flatMap(([title, text, other]) =>
      [html("dt", {}, [title]), html("dd", {}, text ? marked(text, other) : ["(nothing)"])]);
    return [html("div", {}, [html("strong", {}, [key]), notes.has(key) ? `, ${notes.get(key)}` : ""]), html("dl", {}, cells)];
  }));
}

function showSpeaker(name, record) {
  chosen = name;
  showUtterances(name, record);
  const details = record.details, panels = [];
  byId("name").textContent = `Speaker ${name}`;
  byId("facts").textContent = details
    ? `${fixed(details.frames, 0)} frames in ${details.utterances} utterances; ${details.transforms} transforms; ` +
      `gain ${fixed(details.gain, 3)} per frame${details.adapted ? "" : "; left unadapted"}.`
    : "This method came from a table, which holds no details.";
  if (details) {
    panels.push(heatMap(details.picture));
    const parents = details.tree ?? data.tree;
    if (details.space !== "feature" && details.adapted && parents.length) panels.push(treePanel(parents, details.nodes));
    if (details.candidates) {
      const rows = details.candidates.map((c) =>
        [c.structure, ...[c.l1, c.l2, c.l3, c.length].map((nats) => fixed(nats, 0)), fixed(c.weight, 3)]);
      panels.push(panel("Candidates", "Code lengths in nats: data, transforms, tying.",
        table(["structure", "L1", "L2", "L3", "total", "weight"], rows)));
    }
    if (details.strengths) {
      const rows = Object.entries(details.strengths).map(([part, value]) => [part, fixed(value)]);
      panels.push(panel("Strengths", "How far each kind of change may go for this speaker; 1 is the usual.",
        table(["part", "strength"], rows)));
    }
    if (details.eigenvalues) {
      panels.push(panel("Eigenvalues", "Each principal component's share, averaged over rows.",
        barChart(details.eigenvalues, "components, largest first")));
    }
  }
  byId("panels").replaceChildren(...panels);
  for (const button of byId("speakers").querySelectorAll("button")) {
    button.closest("tr").classList.toggle("chosen", button.textContent === name);
  }
}

function showBars(people, scored) {
  const values = people.map((person) => (scored ? person.change : person.gain) || 0);
  // The drawings have the page's own pixels, so that their text is as large on any screen.
  const width = byId("axis").clientWidth - 20, left = Math.min(130, width / 3), line = 18;
  const [down, up] = [most(values.map((value) => -value)), most(values)];
  const rough = Math.max(up + down, 0.1) / (width < 500 ? 4 : 8), unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const [first, last] = [-Math.ceil(down / step - 1e-6), Math.ceil(up / step - 1e-6)];
  const count = Math.max(last - first, 1), x = (value) => left + ((value / step - first) / count) * (width - left - 16);
  const ticks = Array.from({ length: count + 1 }, (_, n) => (first + n) * step);
  const caption = scored ? "change in word error rate, in points" : "gain in log-likelihood per frame";
  byId("axis").replaceChildren(svg("svg", { width, height: 36, display: "block" }, [
    label(width - 8, 12, caption, "end"),
    ...ticks.map((tick) => label(x(tick), 31, String(+tick.toPrecision(3)), "middle")),
  ]));
  const height = line * people.length, letters = Math.floor(left / 7.5);
  const grid = ticks.map((tick) => svg("path", { d: `M${x(tick)} 0 V${height}`, stroke: tick ? "#e4e7eb" : "#59636e" }));
  const bars = people.map((person, at) => {
    const value = values[at], name = person.name.length > letters ? `${person.name.slice(0, letters - 1)}…` : person.name;
    const shape = { x: x(Math.min(value, 0)), y: at * line + 2, width: Math.abs(x(value) - x(0)), height: line - 4,
      fill: value > 0 === scored ? WORSE : BETTER };
    const bar = svg("g", { cursor: "pointer" }, [...tip(`${person.name}: ${fixed(value)}`), label(0, at * line + 13, name), svg("rect", shape)]);
    bar.onclick = () => showSpeaker(person.name, person.record);
    return bar;
  });
  byId("bars").replaceChildren(svg("svg", { width, height, display: "block" }, [...grid, ...bars]));
}

function showSpeakers() {
  const row = adapted[byId("row").selectedIndex] ?? baseline;
  const before = new Map(Object.entries(baseline?.speakers ?? {}));
  const people = Object.entries(row.speakers).map(([name, record]) => {
    const [was, now] = [rate(before.get(name)), rate(record)];
    return { name, record, was, now, change: now - was, gain: record.details?.gain };
  });
  const scored = people.some((person) => Number.isFinite(person.change));
  people.sort((a, b) => (scored ? (b.change || 0) - (a.change || 0) : (a.gain || 0) - (b.gain || 0)));
  const count = (sign) => people.filter((person) => Math.sign(person.change) === sign).length;
  byId("tally").textContent = scored
    ? `Of ${people.length} speakers, ${count(-1)} gained, ${count(1)} lost and ${count(0)} stayed the same. The worst come first.`
    : `${people.length} speakers, by gain in likelihood. There are no error rates to compare.`;
  showBars(people, scored);
  const wanted = byId("filter").value.toLowerCase();
  const rows = people.filter((person) => person.name.toLowerCase().includes(wanted)).map((person) => {
    const button = html("button", {}, [person.name]);
    button.onclick = () => showSpeaker(person.name, person.record);
    const rates = scored ? [fixed(person.was), fixed(person.now), signed(person.change)] : [];
    return [button, fixed(person.record.seconds, 1), ...rates, fixed(person.gain, 3)];
  });
  const heads = ["speaker", "seconds", ...(scored ? ["WER before", "WER after", "change"] : []), "gain per frame"];
  byId("speakers").replaceChildren(table(heads, rows));
  const current = people.find((person) => person.name === chosen) ?? people[0];
  showSpeaker(current.name, current.record);
}

document.title = byId("title").textContent = `kaldi-mllr: ${data.title}`;
if (data.alignment) showAlignment(data.alignment);
if (data.words_first) showWords();
showSummary();
if (data.pairs?.length > 1) showComparison();
for (const row of adapted) {
  byId("row").append(html("option", {}, [`${row.method}, ${row.utterances ?? "all"} utterances`]));
}
byId("row").selectedIndex = adapted.indexOf(usual);
byId("row").onchange = byId("filter").oninput = window.onresize = showSpeakers;
showSpeakers();
