// The search box: finds names in any letter case, and suggests near ones for a mistyped name.

const MOST_SUGGESTIONS = 10;

/** How many letters must be added, removed, changed or swapped with a neighbour to turn one word into the other. */
function editDistance(a, b) {
  let twoAbove = [];
  let above = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(above[j] + 1, row[j - 1] + 1, above[j - 1] + (a[i - 1] !== b[j - 1]));
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1])
        row[j] = Math.min(row[j], twoAbove[j - 2] + 1);
    }
    [twoAbove, above] = [above, row];
  }
  return above[b.length];
}

/**
 * The entries that best match a query. An entry is a table cell with `keys`, its names in lower case. Equal names come
 * first, then those that begin with the query, then those that contain it. If there are none, the result is `near`.
 */
function findEntries(entries, query) {
  const wanted = query.trim().toLowerCase();
  const unversioned = wanted.replace(/^(ens[a-z]*\d+)\.\d+$/, "$1");
  const best = (score) =>
    entries
      .map((entry) => [Math.min(...entry.keys.map(score)), entry])
      .filter(([rank]) => rank < Infinity)
      .sort(([a], [b]) => a - b)
      .slice(0, MOST_SUGGESTIONS)
      .map(([, entry]) => entry);
  const found = best((key) => {
    if (key === wanted) return -1;
    const place = key.indexOf(unversioned);
    return place < 0 ? Infinity : key.length + (place ? 1000 : 0);
  });
  if (found.length) return { found, near: false };
  const mostEdits = wanted.length > 4 ? 2 : 1;
  const near = best((key) => {
    const edits = Math.abs(key.length - wanted.length) > mostEdits ? Infinity : editDistance(key, wanted);
    return edits > mostEdits ? Infinity : edits;
  });
  return { found: near, near: true };
}

/** A text box with a list of suggestions, which the arrow keys, Enter and Escape work. `entries` gives what to search. */
function searchBox(id, label, entries, choose) {
  let found = [];
  let active = 0;
  const note = element("p", { class: "soft", role: "status" });
  const list = element("ul", { id: `${id}-options`, role: "listbox", "aria-label": "Suggestions" });
  // A press on the list must not take the focus from the box, which would close the list before the click.
  const popup = element(
    "div",
    { class: "suggestions", hidden: "", mousedown: (event) => event.preventDefault() },
    note,
    list,
  );
  const input = element("input", {
    id,
    type: "search",
    role: "combobox",
    placeholder: label,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    "aria-label": label,
    "aria-autocomplete": "list",
    "aria-controls": list.id,
    "aria-expanded": "false",
    input: suggest,
    focus: suggest,
    blur: () => setOpen(false),
    keydown: pressed,
  });

  function setOpen(open) {
    popup.hidden = !open;
    input.setAttribute("aria-expanded", open);
    if (!open) input.removeAttribute("aria-activedescendant");
  }

  function suggest() {
    const query = input.value.trim();
    const result = query ? findEntries(entries(query), query) : { found: [] };
    found = result.found;
    note.textContent = "";
    if (result.near)
      note.textContent = found.length ? "No such name. Did you mean:" : "No tested gene has this name, or one like it.";
    const option = (entry, index) =>
      element(
        "li",
        { id: `${id}-option-${index}`, role: "option", click: () => pick(index) },
        element("span", {}, cellContent({ text: entry.text, alias: entry.alias })),
        element("span", { class: "soft" }, entry.kind),
      );
    list.replaceChildren(...found.map(option));
    setOpen(Boolean(query));
    highlight(0);
  }

  function highlight(index) {
    if (!found.length) return input.removeAttribute("aria-activedescendant");
    active = (index + found.length) % found.length;
    [...list.children].forEach((option, each) => option.setAttribute("aria-selected", each === active));
    input.setAttribute("aria-activedescendant", list.children[active].id);
    list.children[active].scrollIntoView({ block: "nearest" });
  }

  function pick(index) {
    input.value = "";
    setOpen(false);
    choose(found[index]);
  }

  function pressed(event) {
    if (event.isComposing) return;
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step && popup.hidden) suggest();
    else if (step) highlight(active + step);
    else if (event.key === "Enter" && !popup.hidden && found.length) pick(active);
    else if (event.key === "Escape" && !popup.hidden) setOpen(false);
    else return;
    event.preventDefault();
  }

  return element("div", { class: "search" }, input, popup);
}
