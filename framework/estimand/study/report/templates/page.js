"use strict";
// The page is complete without this script, which adds sorting, hiding curves and tooltips.
document.documentElement.classList.add("scripted");

const collator = new Intl.Collator("en", { numeric: true });
const NUMBER = /^(?:[<>]?=? ?|[a-z]+=)?([-+]?(?:\d[\d,]*\.?\d*(?:e[-+]?\d+)?|inf))%?(?: .*)?$/;

function sortKey(cell) {
  const text = cell.textContent.trim().replaceAll("\u2212", "-");
  const digits = NUMBER.exec(text)?.[1].replaceAll(",", "").replace("inf", "Infinity");
  return { text, number: Number(digits), blank: ["", "n/a", "nan", "-"].includes(text) };
}

// Numbers come before words, and blanks come last in either direction.
function compare(a, b, sign) {
  const [aIsWord, bIsWord] = [a, b].map((key) => Number.isNaN(key.number));
  const byNumber = (a.number > b.number) - (a.number < b.number);
  return a.blank - b.blank || aIsWord - bIsWord || sign * (byNumber || collator.compare(a.text, b.text));
}

for (const table of document.querySelectorAll("table")) {
  const rows = [...table.tBodies[0].rows];
  const headings = [...(table.tHead?.rows[0].cells ?? [])];
  if (rows.length < 2) continue;
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.title = "Sort by this column";
    heading.append(button);
    button.addEventListener("click", () => {
      // Ascending, then descending, then the study's own order again.
      const order = { null: "ascending", ascending: "descending" }[heading.getAttribute("aria-sort")];
      for (const other of headings) other.removeAttribute("aria-sort");
      const keyed = rows.map((row) => ({ row, key: sortKey(row.cells[column]) }));
      if (order) {
        heading.setAttribute("aria-sort", order);
        keyed.sort((a, b) => compare(a.key, b.key, order === "ascending" ? 1 : -1));
      }
      for (const { row } of keyed) table.tBodies[0].append(row);
    });
  });
}

const tooltip = document.body.appendChild(document.createElement("div"));
tooltip.id = "tooltip";
tooltip.hidden = true;

function showValues(event) {
  const point = event.target.closest(".point");
  tooltip.hidden = !point;
  if (!point) return;
  const name = point.closest("figure").querySelector(`input[value="${point.dataset.curve}"] ~ .name`);
  const heading = document.createElement("strong");
  if (name) heading.append(name.cloneNode(true), "\n");
  tooltip.replaceChildren(heading, point.dataset.values.slice(name ? point.dataset.values.indexOf("\n") + 1 : 0));
  tooltip.style.left = "0";
  const box = point.getBoundingClientRect();
  const room = document.documentElement.clientWidth - tooltip.offsetWidth - 4;
  const above = box.top - tooltip.offsetHeight - 4;
  tooltip.style.left = `${scrollX + Math.max(4, Math.min(box.right, room))}px`;
  tooltip.style.top = `${scrollY + (above > 0 ? above : box.bottom + 4)}px`;
}

// Without a script the browser shows each point's title. With one, it would show both.
for (const title of document.querySelectorAll(".point > title")) {
  title.parentNode.dataset.values = title.textContent;
  title.remove();
}
document.addEventListener("pointerover", showValues);
document.addEventListener("click", showValues);

for (const box of document.querySelectorAll(".legend input")) {
  const update = () => {
    for (const part of box.closest("figure").querySelectorAll(`[data-curve="${box.value}"]`)) {
      part.classList.toggle("off", !box.checked);
    }
  };
  box.addEventListener("change", update);
  if (!box.checked) update(); // A browser may restore the boxes when the page is reloaded.
}
