// The views of a gene, a module, a trait and a gene set, and the lists of them. The part of the address after "#"
// chooses the view, so that each has a link. embedded_data.py writes the data that they read.

const ARRAY_TYPES = {
  u1: Uint8Array,
  i2: Int16Array,
  u2: Uint16Array,
  i4: Int32Array,
  u4: Uint32Array,
  f4: Float32Array,
  f8: Float64Array,
};
const MISSING_VALUE = 255;
const NAMED_HUBS = 5;
const HUBS_IN_NETWORK = 16;
const LINKS_OF_A_HUB = 3;

/** Replace every packed array within some JSON by a typed array. */
function unpacked(value) {
  if (typeof value?.base64 === "string") {
    const text = atob(value.base64);
    const bytes = new Uint8Array(text.length);
    for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
    return new ARRAY_TYPES[value.type](bytes.buffer);
  }
  if (value && typeof value === "object") for (const key of Object.keys(value)) value[key] = unpacked(value[key]);
  return value;
}

const data = unpacked(JSON.parse(document.getElementById("report-data").textContent));
const { samples, levels } = data;
const hasGroups = data.groups.length > 1;
const allGenes = [...data.names.keys()];
const address = (parameters) => `#${new URLSearchParams(parameters)}`;
const link = (cell) => element("a", { href: cell.href }, cell.text);
const soft = (...children) => element("p", { class: "soft" }, children);
const noteText = (id) => document.getElementById(id).content.textContent;
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const text = (title) => ({ title });
const number = (title) => ({ title, number: true });
const list = (title) => ({ title, list: true });

// Genes. The variables of a second table come before them, and may have the same names.

const geneKind = (gene) => (gene < data.nVariables ? "variable" : "gene");
const geneLabel = (gene) => data.symbols[gene] || data.names[gene];
const geneAddress = (gene, more = {}) => address({ [geneKind(gene)]: data.names[gene], ...more });
const geneCell = (gene) => ({
  text: geneLabel(gene),
  alias: data.symbols[gene] ? data.names[gene] : undefined,
  href: geneAddress(gene),
});

/** The gene with this identifier, or else the first that has it, or this symbol, in any letter case. */
function geneNamed(name, kind) {
  const among = allGenes.filter((gene) => geneKind(gene) === kind);
  const isAlike = (gene) =>
    [data.names[gene], data.symbols[gene]].some((own) => own && own.toLowerCase() === name.toLowerCase());
  return (
    among.find((gene) => data.names[gene] === name) ??
    among.find((gene) => data.symbols[gene] === name) ??
    among.find(isAlike)
  );
}

function partnersOf(gene) {
  const { starts, gene: partner, category, q, qTexts } = data.partners;
  return Array.from({ length: starts[gene + 1] - starts[gene] }, (_, rank) => {
    const at = starts[gene] + rank;
    return {
      gene: partner[at],
      correlations: data.correlations.map((name) => data.partners[name][at] / 1000),
      r: data.partners.r?.[at] / 1000,
      classes: category ? [category.names[category.codes[at]]] : [],
      q: qTexts[q[at]],
    };
  });
}

const tight = (phrase) => element("span", { class: "tight" }, phrase);
const qPhrase = (q) => tight(q.startsWith("<") ? `q < ${q.slice(1)}` : `q = ${q}`);
const pairPhrase = ({ correlations, q }) => [
  `r = ${correlations.map((r) => r.toFixed(2)).join(" and ")}, `,
  qPhrase(q),
];

// Modules. A level is the broad modules or the fine ones. Both count from M0, so the second level's names get a prefix.

const modules = levels.map((level, place) => {
  const prefix = place ? `${level.detail} ` : "";
  const own = level.names.map((name, index) => {
    const href = address({ module: name, detail: level.detail });
    const cells = { cell: { text: prefix + name, href }, shortCell: { text: name, href } };
    return { level, index, name, ...cells, genes: [], traits: [], sets: [] };
  });
  for (const gene of allGenes) own[level.moduleOf[gene]]?.genes.push(gene);
  for (const module of own) module.genes.sort((a, b) => Math.abs(level.membership[b]) - Math.abs(level.membership[a]));
  for (const kind of ["traits", "sets"]) {
    level[`${kind}Tests`] = (level[kind]?.rows ?? []).map(([index, name, ...cells], rank) => {
      const test = { module: own[index], name, cells, found: rank < level[kind].nFound };
      own[index][kind].push(test);
      return test;
    });
  }
  return own;
});
const levelTitle = (level, noun) => (levels.length > 1 ? `${capitalised(level.detail)} ${noun}` : capitalised(noun));
const moduleOf = (gene, level) => modules[levels.indexOf(level)][level.moduleOf[gene]];
const moduleColumns = (among = levels) => among.map((level) => text(levelTitle(level, "module")));
const moduleCells = (gene, among = levels) => among.map((level) => moduleOf(gene, level)?.shortCell ?? "");
const broadModuleOf = (module) =>
  modules[levels.findIndex((level) => level.detail === "broad")]?.[module.level.within?.[module.index]];

/** Probes with the same symbol count as one hub. */
function hubsOf(module, count) {
  const hubs = new Map();
  for (const gene of module.genes) if (hubs.size < count && !hubs.has(geneLabel(gene))) hubs.set(geneLabel(gene), gene);
  return [...hubs.values()];
}

// Tests of modules against traits and gene sets.

const TESTS = {
  traits: {
    key: "trait",
    noun: "trait",
    named: 8,
    columns: [number("r"), number("q"), text("Higher in"), number("p"), number("n"), text("Tested on")],
    phrase: ({ cells: [r, q, higher] }) => [higher ? `higher in ${higher}; ` : [tight(`r = ${r},`), " "], qPhrase(q)],
    shown: ({ cells, found }) =>
      cells.map((cell) => (cell && found ? { text: cell, draw: () => element("b", {}, cell) } : cell)),
    help: `Each row tests a module's eigengene against a trait. The discoveries, whose q is at most ${data.fdr}, are in bold. For a trait with several levels, r is that of its clearest level against the rest.`,
  },
  sets: {
    key: "set",
    noun: "gene set",
    named: 3,
    columns: [number("Shared genes"), number("Set size"), number("Fold"), number("q"), text("Which genes")],
    phrase: ({ cells: [shared, , , q] }) => [`${shared} genes, `, qPhrase(q)],
    shown: ({ cells }) => {
      const genes = cells.at(-1);
      return [
        ...cells.slice(0, -1),
        { text: genes, draw: () => element("details", {}, element("summary", {}, "Show"), genes) },
      ];
    },
    help: `These are the gene sets that are enriched in a module at FDR ${data.fdr}. Fold is the number of shared genes over the number expected.`,
  },
};
const testCell = (kind, name) => ({ text: name, href: address({ [TESTS[kind].key]: name }) });
const hasTests = (kind) => levels.some((level) => level[kind] && level.names.length);

/** Columns in which no row has an entry are left out. */
function tableWithoutEmptyColumns(name, columns, rows, options) {
  const used = columns.map((_, index) => rows.some((row) => row[index] !== ""));
  const kept = (row) => row.filter((_, index) => used[index]);
  return dataTable(name, kept(columns), rows.map(kept), options);
}

function testTable(name, kind, tests, { showModule = true, showName = true, ...options } = {}) {
  if (!tests.length) return soft("There are none.");
  const columns = [text("Module"), text(capitalised(TESTS[kind].noun)), ...TESTS[kind].columns, list("Hubs")];
  const hubs = (module) => (module.hubText ??= hubsOf(module, 3).map(geneLabel).join(", "));
  const row = (test) => [
    showModule ? test.module.cell : "",
    showName ? testCell(kind, test.name) : "",
    ...TESTS[kind].shown(test),
    showModule ? hubs(test.module) : "",
  ];
  return tableWithoutEmptyColumns(name, columns, tests.map(row), options);
}

/** A sentence that names a module's clearest traits or gene sets. */
function linksOf(module, kind) {
  if (!module.level[kind]) return null;
  const found = module[kind].filter((test) => test.found);
  if (!found.length)
    return kind === "traits"
      ? "No trait is found to go with the module. "
      : "No gene set is found to be enriched in the module. ";
  const { named } = TESTS[kind];
  const item = (test) => [link(testCell(kind, test.name)), " (", TESTS[kind].phrase(test), ")"];
  const rest = found.length > named && [
    " and ",
    link({ text: `${whole(found.length - named)} more`, href: module.cell.href }),
  ];
  return [
    kind === "traits" ? "The module goes with " : "The module is enriched in ",
    joined(found.slice(0, named).map(item)),
    rest,
    ". ",
  ];
}

// Plots of the samples' values.

function series({ n, low, step, codes }, row) {
  return Array.from(codes.subarray(row * n, (row + 1) * n), (code) =>
    code === MISSING_VALUE ? NaN : low[row] + code * step[row],
  );
}

function pairPlot(a, b, options = {}, colours = null) {
  const rows = [a, b].map((gene) => samples.genes.indexOf(gene));
  if (rows.includes(-1)) return soft("The values of this pair were left out, to keep the report small.");
  const groups = samples.values.map((values) => ({ x: series(values, rows[0]), y: series(values, rows[1]), colours }));
  return scatterPlot(groups, geneLabel(a), geneLabel(b), options);
}

const groupLegend = () =>
  legend(data.groups.map((name, group) => [`${name} (${group % 2 ? "triangles" : "circles"})`, PALETTE[group]]));

/** A labelled menu. `choose` is given the place of the chosen name. */
function menu(label, names, choose) {
  const options = names.map((name) => element("option", {}, name));
  return element(
    "label",
    { class: "menu" },
    label,
    element("select", { change: (event) => choose(event.target.selectedIndex) }, options),
  );
}

function drawSamples(figure) {
  const { scores, shares, outliers } = samples.components;
  const plot = element("div");
  const draw = (index) => {
    const { colours, legend } = colouring(samples.annotations[index]);
    const group = { x: [...scores[0]], y: [...scores[1]], colours, names: outliers };
    const titles = shares.map((share, component) => `Component ${component + 1} (${share})`);
    const width = Math.min(Math.max(figure.clientWidth, 320), 560);
    plot.replaceChildren(
      scatterPlot([group], ...titles, { width, height: 0.55 * width + 100, line: false }),
      legend ?? "",
    );
  };
  const names = samples.annotations.map((annotation) => annotation.name);
  figure.prepend(names.length ? menu("Colour by", names, draw) : "", plot);
  draw(0);
}

// The views. Each returns its title and its content.

function geneView(gene, parameters) {
  const label = geneLabel(gene);
  const partners = partnersOf(gene);
  const partnerKind = data.nVariables && geneKind(gene) === "gene" ? "variable" : "gene";
  const total = data.nPartners[gene];
  const twins = allGenes.filter(
    (other) => other !== gene && geneLabel(other) === label && geneKind(other) === geneKind(gene),
  );
  const membership = (level) => {
    const module = moduleOf(gene, level);
    const kind = levels.length > 1 ? `${level.detail} module` : "module";
    if (!module) return element("p", {}, `${label} is in no ${kind}.`);
    const size = ` (${counted(module.genes.length, "gene")}), with a membership of ${level.membership[gene].toFixed(2)}. `;
    const against = level.membership[gene] < 0 && "It is low where the module is high. ";
    const tests = [linksOf(module, "traits"), linksOf(module, "sets")];
    return element("p", {}, `${label} is in ${kind} `, element("b", {}, link(module.shortCell)), size, against, tests);
  };
  const named = { gene: label, partners: total ? counted(total, partnerKind) : `no ${partnerKind}` };
  const found = data.words.found.replace(/{(\w+)}/g, (_, name) => named[name]);
  const summary = [
    `${found}, at FDR ${data.fdr}. `,
    total > partners.length && `The report holds the ${whole(partners.length)} ${data.words.order}. `,
    gene >= data.nRows && !data.nVariables && "It was tested only with the genes of interest.",
  ];

  const plot = samples && partnerPlot(gene, partners, partnerKind, parameters);
  const { category } = data.partners;
  const columns = [...data.correlations.map(number), ...(category ? [text(category.title)] : [])];
  const ofGroups = data.correlations.map(
    (name, group) => `${name} ${group ? "that" : "is the correlation"} in ${data.groups[group]}`,
  );
  const row = (partner) => [
    geneCell(partner.gene),
    ...partner.correlations.map((r) => r.toFixed(3)),
    ...partner.classes,
    partner.q,
    plot ? { text: "", draw: () => plot.button(partner.gene) } : "",
    ...moduleCells(partner.gene),
  ];
  const allColumns = [text("Partner"), ...columns, number("q"), { title: "Plot", control: true }, ...moduleColumns()];
  const table =
    partners.length > 0 &&
    tableWithoutEmptyColumns(`Partners of ${label}`, allColumns, partners.map(row), { id: "partners" });
  return {
    title: label,
    alias: geneCell(gene).alias,
    content: [
      twins.length > 0 &&
        soft(
          "The same symbol also stands for ",
          joined(twins.map((twin) => link({ text: data.names[twin], href: geneAddress(twin) }))),
          ".",
        ),
      levels.length > 0 && element("div", { class: "facts", id: "gene-modules" }, levels.map(membership)),
      element("h2", {}, data.words.heading),
      element("p", {}, summary),
      ofGroups.length > 1 && table && soft(`${ofGroups.join(", and ")}.`),
      element("div", { class: "beside" }, table, plot ? plot.figure : table && soft(noteText("values-note"))),
    ],
  };
}

/** The scatter plot of a gene's view, and a maker of the buttons that choose the partner in it. */
function partnerPlot(gene, partners, partnerKind, parameters) {
  let chosen = parameters.has("partner") ? geneNamed(parameters.get("partner"), partnerKind) : partners[0]?.gene;
  let annotation = null;
  const plot = element("div", { id: "partner-plot" });
  const draw = () => {
    if (chosen === undefined) return;
    const pair =
      partners.find((partner) => partner.gene === chosen) ??
      partnersOf(chosen).find((partner) => partner.gene === gene);
    const { colours, legend } = colouring(annotation);
    const heading = element("b", {}, `${geneLabel(gene)} and ${geneLabel(chosen)}`);
    plot.replaceChildren(
      element(
        "p",
        { role: "status" },
        heading,
        pair ? [": ", pairPhrase(pair)] : ": the report holds no test of this pair.",
      ),
      pairPlot(gene, chosen, {}, colours),
      hasGroups ? groupLegend() : (legend ?? ""),
      soft(noteText("values-note")),
    );
  };
  const choose = (partner) => {
    chosen = partner;
    history.replaceState(history.state, "", geneAddress(gene, { partner: data.names[partner] }));
    for (const each of document.querySelectorAll("[data-partner]"))
      each.setAttribute("aria-pressed", +each.dataset.partner === chosen);
    draw();
    plot.scrollIntoView({ block: "nearest" });
  };
  const button = (partner) => {
    const state = {
      "data-partner": partner,
      "aria-pressed": partner === chosen,
      "aria-label": `Plot ${geneLabel(partner)}`,
    };
    return element("button", { type: "button", ...state, click: () => choose(partner) }, "Plot");
  };
  const others = () =>
    searchEntries().filter(
      (entry) => entry.gene !== undefined && entry.gene !== gene && geneKind(entry.gene) === partnerKind,
    );
  const recolour = (index) => {
    annotation = samples.annotations[index - 1];
    draw();
  };
  const names = ["nothing", ...samples.annotations.map((each) => each.name)];
  const controls = [
    searchBox("other-gene", `Plot against any ${partnerKind}`, others, (entry) => choose(entry.gene)),
    !hasGroups && names.length > 1 && menu("Colour by", names, recolour),
  ];
  draw();
  return { figure: element("figure", {}, element("div", { class: "tools" }, controls), plot), button };
}

function moduleView(module) {
  const { level } = module;
  const title = `${levelTitle(level, "module")} ${module.name}`;
  const otherLevels = levels.filter((other) => other !== level);
  const broad = level.detail === "fine" && broadModuleOf(module);
  const fine = modules.flat().filter((other) => other.level.detail === "fine" && broadModuleOf(other) === module);
  const row = (gene) => [
    geneCell(gene),
    level.membership[gene].toFixed(3),
    whole(data.nPartners[gene]),
    ...moduleCells(gene, otherLevels),
  ];
  const columns = [text("Gene"), number("Membership"), number("Partners"), ...moduleColumns(otherLevels)];
  const facts = [
    `${title} has ${counted(module.genes.length, "gene")}, and its eigengene explains ${level.explained[module.index]} of their variance. Its hubs are `,
    joined(hubsOf(module, NAMED_HUBS).map((gene) => link(geneCell(gene)))),
    ". ",
    broad && ["It lies in the broad module ", link(broad.shortCell), "."],
  ];
  const tests = (kind) =>
    testTable(`${capitalised(TESTS[kind].noun)}s of ${module.cell.text}`, kind, module[kind], {
      showModule: false,
      id: `module-${kind}`,
      firstRows: 12,
    });
  const links = [linksOf(module, "traits"), linksOf(module, "sets")].filter(Boolean);
  return {
    title,
    content: [
      element("div", { class: "facts" }, element("p", {}, facts), links.length > 0 && element("p", {}, links)),
      module.traits.length > 0 && [
        element("h2", {}, "Traits"),
        soft(
          TESTS.traits.help,
          level.traits.nLeftOut > 0 && " The weakest tests were left out, to keep the report small.",
        ),
        element("div", { class: "beside" }, tests("traits"), samples && eigengenePlot(module)),
      ],
      module.sets.length > 0 && [element("h2", {}, "Gene sets"), soft(TESTS.sets.help), tests("sets")],
      element("h2", {}, "Genes"),
      soft(
        "A gene's membership is its correlation with the module's eigengene, and the hubs are the genes with the highest. Partners counts its discoveries.",
      ),
      element(
        "div",
        { class: "beside" },
        dataTable(`Genes of ${module.cell.text}`, columns, module.genes.map(row), { id: "module-genes" }),
        hubNetwork(module),
      ),
      fine.length > 0 && [
        element("h2", {}, "Fine modules within it"),
        moduleTable(`Fine modules in ${module.name}`, fine, { firstRows: 12 }),
      ],
    ],
  };
}

function eigengenePlot(module) {
  const traits = module.traits
    .map((test) => samples.annotations.find((each) => each.name === test.name))
    .filter(Boolean);
  if (!traits.length) return null;
  const y = series(samples.eigengenes[levels.indexOf(module.level)], module.index);
  const plot = element("div", { id: "eigengene-plot" });
  const draw = (index) => {
    const { name, values, levels: xLevels } = traits[index];
    const x = values.slice(0, y.length).map((value) => value ?? NaN);
    const unit = module.traits.find((test) => test.name === name).cells.at(-1);
    const caution = unit
      ? soft(
          `This trait was tested ${unit === "subjects" ? "on the subjects' means" : unit}, and not on these single samples.`,
        )
      : "";
    plot.replaceChildren(scatterPlot([{ x, y }], name, `Eigengene of ${module.cell.text}`, { xLevels }), caution);
  };
  draw(0);
  const choice = menu(
    "Plot against",
    traits.map((trait) => trait.name),
    draw,
  );
  return element("figure", {}, element("div", { class: "tools" }, choice), plot, soft(noteText("eigengene-note")));
}

function hubNetwork(module) {
  const hubs = hubsOf(module, HUBS_IN_NETWORK);
  const edges = new Map();
  hubs.forEach((gene, a) => {
    for (const { gene: partner, r } of partnersOf(gene)
      .filter((each) => hubs.includes(each.gene))
      .slice(0, LINKS_OF_A_HUB)) {
      const b = hubs.indexOf(partner);
      edges.set(String([Math.min(a, b), Math.max(a, b)]), { a, b, r });
    }
  });
  const caption = `The ${hubs.length} hubs, each with up to ${LINKS_OF_A_HUB} of its strongest discoveries among them. A thicker line is a stronger correlation.`;
  return element(
    "figure",
    {},
    networkPlot(hubs.map(geneCell), [...edges.values()], `The hubs of ${module.cell.text} as a network`),
    legend([
      ["r > 0", PALETTE[1]],
      ["r < 0", PALETTE[0]],
    ]),
    soft(caption),
  );
}

function moduleTable(name, some, options) {
  const clearest = (module, kind) => (module[kind][0]?.found ? testCell(kind, module[kind][0].name) : "");
  const columns = [
    text("Module"),
    number("Genes"),
    number("Variance explained"),
    list("Hubs"),
    text("Within"),
    text("Clearest trait"),
    list("Clearest gene set"),
  ];
  const row = (module) => {
    const hubs = hubsOf(module, NAMED_HUBS).map(geneCell);
    return [
      module.cell,
      whole(module.genes.length),
      module.level.explained[module.index],
      { text: hubs.map(cellText).join(", "), draw: () => joined(hubs.map(link)) },
      (module.level.detail === "fine" && broadModuleOf(module)?.cell) || "",
      clearest(module, "traits"),
      clearest(module, "sets"),
    ];
  };
  return tableWithoutEmptyColumns(name, columns, some.map(row), options);
}

/** A part for each level that has modules, with a heading if there are two levels. */
const byLevel = (content) =>
  levels.map(
    (level) =>
      level.names.length > 0 && [levels.length > 1 && element("h2", {}, levelTitle(level, "modules")), content(level)],
  );

/** All tests against traits or gene sets, or those against one of them. */
function testsView(kind, name) {
  const title = name ?? `Modules and ${TESTS[kind].noun}s`;
  const tests = (level) => level[`${kind}Tests`].filter((test) => name === undefined || test.name === name);
  if (name !== undefined && !levels.some((level) => tests(level).length)) return null;
  const table = (level) => [
    testTable(levels.length > 1 ? `${title}, ${level.detail}` : title, kind, tests(level), {
      showName: name === undefined,
      id: `${level.detail}-${kind}`,
    }),
    level[kind].nLeftOut > 0 &&
      soft(
        `The ${counted(level[kind].nLeftOut, "test")} with the largest q-values were left out, to keep the report small.`,
      ),
  ];
  return { title, content: [element("p", {}, TESTS[kind].help), byLevel(table)] };
}

function genesView() {
  const row = (gene) => {
    const at = data.partners.starts[gene];
    const best = data.nPartners[gene] ? geneCell(data.partners.gene[at]) : "";
    return [
      geneCell(gene),
      whole(data.nPartners[gene]),
      ...moduleCells(gene),
      best,
      best && data.partners.r ? (data.partners.r[at] / 1000).toFixed(3) : "",
    ];
  };
  const table = (kind) => {
    const genes = allGenes
      .filter((gene) => geneKind(gene) === kind)
      .sort((a, b) => data.nPartners[b] - data.nPartners[a]);
    const columns = [
      text(capitalised(kind)),
      number("Partners"),
      ...moduleColumns(),
      text(data.words.best),
      number("r"),
    ];
    return tableWithoutEmptyColumns(`All ${kind}s`, columns, genes.map(row), { id: `all-${kind}s` });
  };
  const help = element(
    "p",
    {},
    `Partners counts the discoveries of each at FDR ${data.fdr}. Choose a name to see them.`,
  );
  const tables = data.nVariables
    ? [element("h2", {}, "Variables"), table("variable"), element("h2", {}, "Genes"), table("gene")]
    : table("gene");
  return { title: data.nVariables ? "Variables and genes" : "Genes", content: [help, tables] };
}

function modulesView() {
  const table = (level) =>
    moduleTable(levelTitle(level, "modules"), modules[levels.indexOf(level)], { id: `${level.detail}-modules` });
  return { title: "Modules", content: byLevel(table) };
}

const LISTS = [
  ["genes", "Genes", genesView],
  modules.flat().length > 0 && ["modules", "Modules", modulesView],
  hasTests("traits") && ["traits", "Traits", () => testsView("traits")],
  hasTests("sets") && ["sets", "Gene sets", () => testsView("sets")],
].filter(Boolean);

function notFoundView(kind, name) {
  const { found } = findEntries(searchEntries(), name);
  const near = found.length > 0 && ["Did you mean ", joined(found.map(link)), "? "];
  const dropped = kind === "gene" && [
    "A gene may also have been ",
    link({ text: "left out by the run", href: "#inputs" }),
    ".",
  ];
  return {
    title: "Not in this report",
    content: element("p", {}, `This report has no ${kind} named “${name}”. `, near, dropped),
  };
}

// Search and navigation.

let entriesToSearch = null;

function searchEntries() {
  const entry = (cell, kind, more = []) => ({
    ...cell,
    kind,
    keys: [cell.text, cell.alias, ...more].filter(Boolean).map((key) => key.toLowerCase()),
  });
  const tested = (kind) => [...new Set(levels.flatMap((level) => level[`${kind}Tests`].map((test) => test.name)))];
  return (entriesToSearch ??= [
    ...allGenes.map((gene) => ({ ...entry(geneCell(gene), geneKind(gene)), gene })),
    ...modules
      .flat()
      .map((module) => entry(module.cell, `module of ${counted(module.genes.length, "gene")}`, [module.name])),
    ...Object.keys(TESTS).flatMap((kind) => tested(kind).map((name) => entry(testCell(kind, name), TESTS[kind].noun))),
  ]);
}

/** A link from another copy of the report names that copy's place, so it can be pasted into the search box instead. */
function entriesFor(query) {
  const [href] = query.match(/#(gene|variable|module|trait|set|list)=.*/) ?? [];
  return href ? [{ text: "Open this link", kind: "link", href, keys: [query.toLowerCase()] }] : searchEntries();
}

function viewFor(parameters) {
  const [[key, name]] = parameters;
  let view = null;
  if (key === "gene" || key === "variable") {
    const gene = geneNamed(name, key);
    view = gene !== undefined && geneView(gene, parameters);
  } else if (key === "module") {
    const isWanted = (module) =>
      module.name === `M${name.replace(/^m/i, "")}` && [null, module.level.detail].includes(parameters.get("detail"));
    const module = modules.flat().find(isWanted);
    view = module && moduleView(module);
  } else if (key === "trait" || key === "set") {
    view = testsView(`${key}s`, name);
  } else if (key === "list") {
    view = LISTS.find(([listKey]) => listKey === name)?.[2]();
  }
  return view || notFoundView(key, name);
}

function copyLinkButton() {
  const status = element("p", { class: "soft copied", role: "status" });
  const copy = async () => {
    // The path of a file on this computer is of no use to others, and may hold the user's name.
    const shared =
      location.protocol === "file:"
        ? decodeURIComponent(location.pathname.split("/").at(-1)) + location.hash
        : location.href;
    const copied = await navigator.clipboard?.writeText(shared).then(
      () => true,
      () => false,
    );
    const how = ". Whoever has this report can paste it into the search box.";
    status.replaceChildren(copied ? "Copied " : "The link is ", element("code", {}, shared), how);
  };
  return [element("button", { type: "button", click: copy }, "Copy link"), status];
}

const overview = document.getElementById("overview");
const viewBox = document.getElementById("view");
const reportTitle = document.title;
const visited = new Map(); // Going back to a view finds its tables sorted and filtered as they were left.

function showView() {
  const isView = /^#[^=]+=/.test(location.hash);
  const isNew = !history.state;
  if (isNew) history.replaceState({ visit: Math.random() }, "");
  overview.hidden = isView;
  for (const tab of document.querySelectorAll("#tabs a")) {
    tab.setAttribute("aria-current", tab.hash === (isView ? location.hash : "#overview") ? "page" : "false");
  }
  if (!isView) {
    viewBox.replaceChildren();
    document.title = reportTitle;
    if (isNew) document.getElementById(location.hash.slice(1))?.scrollIntoView();
    return;
  }
  if (!visited.has(history.state.visit)) {
    const { title, alias, content } = viewFor(new URLSearchParams(location.hash.slice(1)));
    const heading = element("h1", { tabindex: -1 }, cellContent({ text: title, alias }));
    const node = element("section", {}, element("div", { class: "view-heading" }, heading, copyLinkButton()), content);
    visited.set(history.state.visit, { title, heading, node });
  }
  const { title, heading, node } = visited.get(history.state.visit);
  viewBox.replaceChildren(node);
  document.title = `${title} · ${reportTitle}`;
  heading.focus({ preventScroll: true });
  if (isNew) scrollTo(0, 0);
}

function start() {
  const tabs = LISTS.map(([key, title]) => link({ text: title, href: address({ list: key }) }));
  document.getElementById("tabs").append(...tabs);
  const label = modules.flat().length ? "Search for a gene or a module" : "Search for a gene";
  document
    .getElementById("tabs")
    .before(searchBox("search", label, entriesFor, (entry) => (location.hash = entry.href)));
  document.querySelectorAll("#overview table[aria-label]").forEach(addControls);
  for (const place of document.querySelectorAll("[data-pair]")) {
    place.prepend(pairPlot(...place.dataset.pair.split(" ").map(Number), { width: 250, height: 225 }));
  }
  if (samples?.components) drawSamples(document.getElementById("sample-picture"));
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input, select")) return;
    event.preventDefault();
    document.getElementById("search").focus();
  });
  addEventListener("popstate", showView);
  showView();
}

start();
