// Tables that sort, filter and download, and the helper with which all scripts build elements.
// The report joins the files of this folder into one script.

const FIRST_ROWS = 25;
const MORE_ROWS = 200;
const FEWEST_ROWS_TO_FILTER = 8;
const textOrder = new Intl.Collator("en", { numeric: true });

/** Make an element. Strings among the children become text, so a name can never be read as markup. */
function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== null && value !== undefined) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}

const wholeNumbers = new Intl.NumberFormat("en");
const whole = (number) => wholeNumbers.format(number);
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
const joined = (items, separator = ", ") => items.map((item, index) => [index ? separator : "", item]);

/** A cell is a string, or an object with `text` and, optionally, a link `href` and a second name `alias`. */
const cellText = (cell) => cell.text ?? cell;

function cellContent(cell) {
  if (cell.draw) return cell.draw();
  const name = cell.href ? element("a", { href: cell.href }, cell.text) : cellText(cell);
  return [name, cell.alias && [" ", element("span", { class: "alias" }, cell.alias)]];
}

/** The number that a cell begins with, as in "1,200", "<1e-300", "35%" or "0.61 to 0.78". */
const cellNumber = (cell) => parseFloat(cellText(cell).replace(/[,<]/g, ""));

/** A test of rows. Each word must occur in the row, and a condition such as "q<0.01" must hold in its column. */
function rowFilter(query, columns) {
  const words = query
    .toLowerCase()
    .replace(/\s*([<>])\s*/g, "$1")
    .split(/\s+/)
    .filter(Boolean);
  const tests = words.map((word) => {
    const [, title, sign, bound] = word.match(/^(.+)([<>])(-?[\d.]+(?:e-?\d+)?)$/) ?? [];
    const index = columns.findIndex((column) => column.number && column.title.toLowerCase().split(" ")[0] === title);
    if (index >= 0) return (row) => (sign === "<" ? cellNumber(row[index]) < +bound : cellNumber(row[index]) > +bound);
    return (row) => row.some((cell) => `${cellText(cell)} ${cell.alias ?? ""}`.toLowerCase().includes(word));
  });
  return (row) => tests.every((test) => test(row));
}

/** The rows in the order of one column. Empty cells come last in either direction. */
function sortedRows(rows, index, isNumber, direction) {
  const keyed = rows.map((row) => [isNumber ? cellNumber(row[index]) : cellText(row[index]), row]);
  const isEmpty = (key) => key === "" || Number.isNaN(key);
  const compare = isNumber ? (a, b) => a - b : textOrder.compare;
  keyed.sort(([a], [b]) => isEmpty(a) - isEmpty(b) || direction * compare(a, b));
  return keyed.map(([, row]) => row);
}

/** A spreadsheet runs text that begins like a formula, unless an apostrophe comes first. */
function csvField(text, isNumber) {
  const number = isNumber && text.replace(/,(?=\d{3})/g, "");
  if (isNumber && Number.isFinite(Number(number))) return number;
  return `"${text.replace(/^(?=\s*[=+\-@\uff1d\uff0b\uff0d\uff20])/, "'").replaceAll('"', '""')}"`;
}

/** Save rows as CSV. A column of genes with symbols becomes two columns, the second with the identifiers. */
function download(name, columns, rows) {
  const fields = columns.flatMap((column, index) => {
    if (column.control) return [];
    const shown = [column.title, (row) => csvField(cellText(row[index]), column.number)];
    const identifier = [`${column.title} id`, (row) => csvField(row[index].alias ?? cellText(row[index]))];
    return rows.some((row) => row[index].alias) ? [shown, identifier] : [shown];
  });
  const lines = [fields.map(([title]) => csvField(title)), ...rows.map((row) => fields.map(([, read]) => read(row)))];
  const text = "\ufeff" + lines.map((line) => line.join(",") + "\r\n").join(""); // The mark tells Excel that it is UTF-8.
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  element("a", { href, download: `${name.replace(/[^\p{L}\p{N}.]+/gu, "-").slice(0, 80)}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/**
 * A table with its controls. A column has a `title`. It may hold a `number`, a long `list` of names, or a `control`,
 * which is neither sorted nor downloaded. The download holds every row that passes the filter, shown or not.
 */
function dataTable(name, columns, rows, { id, firstRows = FIRST_ROWS } = {}) {
  let ordered = rows;
  let matching = rows;
  let limit = firstRows;
  const kind = (column) => (column.number ? "number" : column.list ? "list" : column.control ? "control" : "name");
  const body = element("tbody");
  const status = element("span", { class: "soft", role: "status" });
  const filter = element("input", {
    type: "search",
    placeholder: "Filter",
    title: "Words to look for, or a condition such as q<0.01",
    "aria-label": `Filter ${name}`,
    input: () => {
      limit = firstRows;
      refresh();
    },
  });
  const more = element("button", { type: "button", class: "more", click: showMore });
  const headings = columns.map((column, index) => {
    const button = element("button", { type: "button", click: () => sortBy(index) }, column.title);
    return element("th", { scope: "col", class: kind(column) }, column.control ? column.title : button);
  });

  function sortBy(index) {
    const direction = headings[index].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const heading of headings) heading.removeAttribute("aria-sort");
    headings[index].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    ordered = sortedRows(rows, index, columns[index].number, direction);
    refresh();
  }

  function showMore() {
    const firstNew = limit;
    limit += MORE_ROWS;
    refresh();
    filled(body.rows[firstNew], { tabindex: -1 }, []).focus({ preventScroll: true });
  }

  function refresh() {
    matching = ordered.filter(rowFilter(filter.value, columns));
    const drawCell = (cell, index) => element("td", { class: kind(columns[index]) }, cellContent(cell));
    body.replaceChildren(...matching.slice(0, limit).map((row) => element("tr", {}, row.map(drawCell))));
    status.textContent =
      (matching.length < rows.length ? `${whole(matching.length)} of ` : "") + counted(rows.length, "row");
    more.hidden = matching.length <= limit;
    more.textContent = `Show ${whole(Math.min(matching.length - limit, MORE_ROWS))} more`;
  }

  refresh();
  const save = () => download(name, columns, matching);
  const saveButton = element(
    "button",
    { type: "button", "aria-label": `Download CSV of ${name}`, click: save },
    "Download CSV",
  );
  const table = element("table", { id, "aria-label": name }, element("thead", {}, element("tr", {}, headings)), body);
  return element(
    "div",
    { class: "data-table" },
    element("div", { class: "tools" }, rows.length >= FEWEST_ROWS_TO_FILTER && filter, status, saveButton),
    element("div", { class: "scroll" }, table),
    more,
  );
}

/** Give the same controls to a table that is written in the page, where it can also be read without scripts. */
function addControls(table) {
  const columns = [...table.tHead.rows[0].cells].map((cell) => ({
    title: cell.textContent.trim(),
    number: cell.classList.contains("number"),
    list: cell.classList.contains("list"),
  }));
  const readCell = (cell) => {
    const link = cell.querySelector("a");
    return {
      text: (link ?? cell).textContent.trim(),
      href: link?.getAttribute("href"),
      alias: cell.querySelector(".alias")?.textContent,
    };
  };
  const rows = [...table.tBodies[0].rows].map((row) => [...row.cells].map(readCell));
  const options = { id: table.id, firstRows: MORE_ROWS };
  table.parentElement.replaceWith(dataTable(table.getAttribute("aria-label"), columns, rows, options));
}
